"""Which Params, fixed Vars and bounds the fitted rows of a transformation rest on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, SOSConstraint

from ..components import lookup
from ..components.chance.fitted_data import FittedData
from ..components.forms.form import Form
from ..components.forms.nodes import nodes_of, summands
from ..components.host.auxiliary import is_auxiliary
from ..components.tails.uses import terms_of
from ..lazy import scipy
from ..solver.reading.disjuncts import has_disjuncts
from .preliminary import Preliminary


def fitted_data(model: Any, leeways: Mapping[int, float], preliminary: Preliminary) -> FittedData:
    """``leeways`` has those of the fitted constraints, by their ``id``.

    Rows rest on all that free Vars link them to. Each term of the objective is a link of its own.
    """
    constraints = [*lookup.enforced(model), *terms_of(model)]
    links = [_leaves(_factors(each.form)) for each in constraints]
    links += map(_leaves, _ordinary_parts(model))
    is_all_linked = has_disjuncts(model) or SOSConstraint in lookup.active_types(model)
    parts = [0] * len(links) if is_all_linked else _connected_parts(links)
    least: dict[int, float] = {}
    for constraint, part in zip(constraints, parts):
        least[part] = min(least.get(part, math.inf), leeways.get(id(constraint), math.inf))
    data = FittedData()
    for leaves, part in zip(links, parts):
        for leaf in leaves if (leeway := least.get(part, math.inf)) < math.inf else ():
            if leeway >= data.leeways.get(leaf, math.inf):
                continue
            if not leaf.is_variable_type():
                data.watch(leaf, None, leeway)
            elif not is_auxiliary(leaf) and (at := preliminary.value_of(leaf)) is not None:
                data.watch(leaf, at, leeway)
    return data


def _factors(form: Form) -> list[Any]:
    return [factor for feature in form.features for factor in feature]


def _ordinary_parts(model: Any) -> Iterator[list[Any]]:
    """The expressions of each constraint, and of each term of the objective."""
    yield from ([each.expr] for each in lookup.ordinary(model, Constraint))
    yield from (_factors(each.form) for each in lookup.unbuilt(model))
    for objective in lookup.check_objectives(model):
        yield from ([term] for term in summands(objective.expr))


def _leaves(roots: Sequence[Any]) -> list[Any]:
    """The Vars and the mutable Params."""
    nodes = (node for root in roots for node in nodes_of(root) if not node.is_expression_type())
    return [
        x for x in nodes if x.is_variable_type() or (x.is_parameter_type() and not x.is_constant())
    ]


def _connected_parts(links: Sequence[list[Any]]) -> list[int]:
    """A label for each link, which is the same for those that free Vars join."""
    places: dict[int, int] = {}
    edges = [
        (number, places.setdefault(id(leaf), len(links) + len(places)))
        for number, leaves in enumerate(links)
        for leaf in leaves
        if not leaf.is_fixed()
    ]
    size, ends = len(links) + len(places), np.array(edges, np.int32).reshape(-1, 2).T
    graph = scipy.sparse.csr_array((np.ones(len(edges)), tuple(ends)), (size, size))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return labels[: len(links)].tolist()
