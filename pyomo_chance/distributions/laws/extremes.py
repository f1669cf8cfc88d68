"""What functions of random quantities do in their rarest outcomes, which no table holds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...errors import ChanceError
from ..numerics.intervals import proved_range
from ..numerics.terms import Term, evaluate_all, factors_of, moved, places_in
from .atoms import Atoms
from .law import Law

#: Outcomes in which a function is undefined are passed over if they are rarer than this.
NEGLIGIBLE = 1e-8
# The most outcomes that are listed, and the most factors whose corners are.
_MOST_OUTCOMES, _MOST_CORNERS = 2**21, 12


def extreme_points(inputs: Sequence[Law], terms: Sequence[Term]) -> Array:
    """Points that span the support of some functions of independent laws."""
    outcomes = _outcomes(inputs)
    points = _corners(inputs, terms) if outcomes is None else evaluate_all(terms, outcomes)
    if not np.isfinite(points).all() and len(terms) > 1 and np.isfinite(_box(inputs)).all():
        raise ChanceError(
            "p=1 asks for every outcome, but its terms share a random quantity, or one of them is "
            "unbounded, so no corners span their outcomes. Give a value such as p=0.9999."
        )
    if not np.isfinite(points).all():
        raise ChanceError(
            "p=1 asks for every outcome, but a function of its random quantities is unbounded, or "
            "cannot be shown to be bounded. Give a bounded distribution, or a value such as "
            "p=0.9999."
        )
    return points if len(terms) > 1 else np.unique([points.min(), points.max()])[:, None]


def _outcomes(inputs: Sequence[Law]) -> Array | None:
    """All that are possible, however unlikely, if they are few enough to list."""
    lists = [each.outcomes if isinstance(each, Atoms) else None for each in inputs]
    known = [each for each in lists if each is not None]
    sizes = [len(each) for each in known]
    if len(known) < len(lists) or math.prod(sizes) > max(_MOST_OUTCOMES, *sizes):
        return None
    picks = np.unravel_index(np.arange(math.prod(sizes)), sizes)
    return np.hstack([points[pick] for points, pick in zip(known, picks)])


def _box(inputs: Sequence[Law]) -> Array:
    """The limits of the inputs. They must be its true ends, or the rows would not be exact."""
    for each in inputs:
        if each.method == "sampling":
            each.extreme_points()
    return np.hstack([each.limits for each in inputs])


def _corners(inputs: Sequence[Law], terms: Sequence[Term]) -> Array:
    """Products of functions of different quantities peak at the corners of their box."""
    box = _box(inputs)
    factors = [[x for x in factors_of(term) if list(places_in(x))] for term in terms]
    inner = list(dict.fromkeys(factor for each in factors for factor in each))
    places = [place for factor in inner for place in set(places_in(factor))]
    is_multilinear = all(len(set(each)) == len(each) for each in factors)
    if any(each.dimension > 1 and isinstance(each, Atoms) for each in inputs):
        return np.array([np.nan])  # The corners of a table's box are no outcomes.
    if not is_multilinear or len(places) > len(set(places)) or len(inner) > _MOST_CORNERS:
        return _range(terms[0], box)[:, None] if len(terms) == 1 else np.array([np.nan])
    ends = [_range(factor, box) for factor in inner]
    numbers = {factor: k for k, factor in enumerate(inner)}
    products = [
        ("product", *(("quantity", numbers[x]) if x in numbers else x for x in factors_of(term)))
        for term in terms
    ]
    return evaluate_all(products, np.array(list(itertools.product(*ends))))


def _range(term: Term, box: Array) -> Array:
    places = sorted(set(places_in(term)))
    return proved_range(moved(term, {x: k for k, x in enumerate(places)}), *box[:, places])
