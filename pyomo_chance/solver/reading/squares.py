"""Squares of Vars that a chance constraint only ever wants smaller, so that cuts can stand in."""

from __future__ import annotations

import copy

import numpy as np

from ...distributions.laws.derived import independent_pieces
from .nonlinear import Nonlinear
from .problem import Problem


def with_squares_as_cuts(problem: Problem) -> Problem:
    """The problem with no nonlinear part, if such squares are all that it has."""
    model = problem.model
    if not model.squares or len(model.nonlinear.culprits) > len(model.squares):
        return problem
    weights = problem.matrix[:, list(model.squares)].tocsr()
    for requirement in problem.requirements:
        signs = np.ones(requirement.law.dimension + 1)
        for law, places in independent_pieces([requirement.law]):
            lowest, highest = law.limits
            signs[places + 1] = np.where(lowest >= 0, 1, np.where(highest <= 0, -1, np.nan))
        entries = weights[requirement.start : requirement.stop].tocoo()
        if not (entries.data * signs[requirement.places[entries.row]] >= 0).all():
            return problem
    model = copy.copy(model)
    model.nonlinear, model.lower = Nonlinear(None, model.terms), model.lower.copy()
    model.lower[list(model.squares)], model.cuts_squares = 0, True
    return problem.changed(model=model)
