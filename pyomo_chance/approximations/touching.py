"""Rows that are safe in every direction, and tight where the optimum lies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, largest_row, unit_rows
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.elliptical import Elliptical
from ..geometry.nets import graded
from ..geometry.polytope import corners, extreme
from ..geometry.touching import Ball, touching_ball
from .ellipsoid import ball_plan
from .inequality import VANISHED, Inequality
from .plan import Plan

# Up to this rank a ball is written by its vertices, and only the hull of points is written.
_MOST_FOR_VERTICES, _MOST_FOR_HULL = 3, 5


def touching_plan(
    inequality: Inequality,
    features: Array | None,
    tol: float,
    few_rows: bool,
    samples: int | None,
    seed: int,
) -> Plan:
    """The touching ellipsoid; without ``features``, the least one about the centre."""
    span = inequality.span
    touch = inequality.direction_at(span, features)
    ball = touching_ball(span.law, inequality.p, touch, tol, samples, seed)
    if span.rank <= _MOST_FOR_VERTICES:
        plan = inequality.rows_at("vertices", span.centre, span.embedding, _vertices(ball, touch))
    else:
        centre, factor = span.embed(ball.centre), inequality.random @ span.embedding
        plan = ball_plan(inequality, centre, factor, ball.radius, tol, touch if few_rows else None)
        plan.formulation = "touching"
    plan.guarantee, plan.accuracy, plan.is_focused = "estimated", ball.excess, touch is not None
    return plan


def _vertices(ball: Ball, touch: Array | None) -> Array:
    size = len(ball.centre)
    if not ball.radius or size == 1:
        return np.unique(
            ball.centre + ball.radius * np.vstack([np.eye(size), -np.eye(size)]), axis=0
        )
    normals = graded(size, touch)
    return ball.centre + ball.radius * extreme(
        corners(normals, np.ones(len(normals)), np.zeros(size))[0]
    )


def square_plan(inequality: Inequality, law: Elliptical, features: Array) -> Plan:
    """In rank two: the square around the ellipse that has a side across the optimum's direction."""
    span = inequality.span
    along = unit_rows((features @ inequality.random) @ span.embedding)
    along = along if along.any() else np.array([1.0, 0.0])
    sides = np.array([along, [-along[1], along[0]]]) * law.radius(inequality.p)
    points = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ sides
    plan = inequality.rows_at("vertices", span.centre, span.embedding, points)
    plan.guarantee, plan.is_focused = "estimated" if law.observations else "safe", True
    return plan


def tangent_plan(inequality: Inequality, law: Elliptical, features: Array) -> Plan:
    """Below one half an elliptical quantile is concave, so any tangent to it is safe."""
    point = law.gradient(features @ inequality.random, inequality.p)
    plan = inequality.rows_at("vertices", point, np.zeros((law.dimension, 0)), np.zeros((1, 0)))
    plan.guarantee, plan.rank = "safe", inequality.rank
    plan.is_regular, plan.is_focused = False, True
    return plan


def kept_points(inequalities: Sequence[Inequality], features: Array) -> Atoms:
    """The points that hold at the optimum, less any that are as well given up there."""
    law, p = inequalities[0].law, inequalities[0].p
    rows = np.array([np.r_[features @ each.fixed, features @ each.random] for each in inequalities])
    spreads = law.frame.spread(rows[:, 1:])
    rows /= np.maximum(spreads, VANISHED * inequalities[0].unit)[:, None]
    values = largest_row(rows[spreads > 0] if spreads.any() else rows, law.atoms.points)
    return Atoms(law.atoms.points[~law.atoms.tail(p).worst(values)], like=law)


def kept_plan(inequality: Inequality, kept: Atoms) -> Plan:
    """The inequality at points that together have probability ``p``, which is safe outright."""
    span, whitening = inequality.whitened
    points = np.unique((kept.points - span.centre) @ whitening.T, axis=0)
    if 0 < span.rank <= _MOST_FOR_HULL:
        points = extreme(points)
    plan = inequality.rows_at("vertices", span.centre, span.embedding, points)
    plan.guarantee, plan.is_focused = "estimated" if kept.observations else "safe", True
    return plan
