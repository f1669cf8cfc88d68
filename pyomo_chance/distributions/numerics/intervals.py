"""Interval arithmetic on terms: what a function can be anywhere in a box, which no sample shows."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from ...arrays import Array
from .terms import COMPARISONS, FUNCTIONS, Term, evaluate, tests_of

#: The least and the greatest values, for each of some boxes.
Interval = tuple[Array, Array]

_RISING = {
    **dict.fromkeys("exp ceil floor sinh tanh atan asinh".split(), (-np.inf, np.inf)),  # noqa: SIM905
    **dict.fromkeys(("log", "log10", "sqrt"), (0, np.inf)),
    **{"asin": (-1, 1), "atanh": (-1, 1), "acosh": (1, np.inf)},
}
# A range is known once its bounds are this close, as a share of its width, to values that occur.
_PRECISION = 1e-7
_MOST_BOXES, _MOST_SPLITS = 200_000, 400


def enclosure(term: Term, low: Array, high: Array) -> Interval:
    """Bounds over each box, whose ends are rows. They are infinite where it may be undefined."""
    name, *arguments = term
    if name == "quantity":
        return low[:, arguments[0]], high[:, arguments[0]]
    if name == "number":
        return np.full(len(low), arguments[0]), np.full(len(low), arguments[0])
    if name == "product":  # A factor that comes twice is a square, and cannot be negative.
        arguments = [("pow", x, ("number", arguments.count(x))) for x in dict.fromkeys(arguments)]
    with np.errstate(all="ignore"):
        least, most = _apply(name, [enclosure(each, low, high) for each in arguments])
    is_unknown = np.isnan(least) | np.isnan(most)
    return np.where(is_unknown, -np.inf, least), np.where(is_unknown, np.inf, most)


def _apply(name: str, parts: list[Interval]) -> Interval:
    function, (low, high) = FUNCTIONS[name], parts[0]
    if name in ("sum", "max", "min"):
        return function(*(x for x, _ in parts)), function(*(x for _, x in parts))
    if name in _RISING:
        is_inside = (low >= _RISING[name][0]) & (high <= _RISING[name][1])
        return np.where(is_inside, function(low), np.nan), function(high)
    if name == "acos":
        return function(high), function(low)
    if name in ("abs", "cosh"):
        least, most = _sizes(low, high)
        return function(least), function(most)
    if name in ("sin", "cos"):
        return _wave(function, low, high, np.pi / 2 if name == "sin" else 0)
    if name == "tan":
        return np.where(_holds_one(low, high, np.pi / 2, np.pi), np.nan, np.tan(low)), np.tan(high)
    if name in COMPARISONS:
        steps = list(zip(tests_of(name), parts, parts[1:]))
        always = np.all([test(a[1], b[0]) for test, a, b in steps], axis=0)
        return 1.0 * always, 1.0 * np.all([test(a[0], b[1]) for test, a, b in steps], axis=0)
    if name == "==":
        can_meet = (low <= parts[1][1]) & (high >= parts[1][0])
        return 1.0 * ((low == parts[1][1]) & (high == parts[1][0])), 1.0 * can_meet
    if name == "expr_if":
        return _choice(*parts)
    return reduce(_product, parts) if name == "product" else _power(*parts)


def _sizes(low: Array, high: Array) -> Interval:
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _holds_one(low: Array, high: Array, first: float, period: float) -> Array:
    return np.ceil((low - first) / period) <= np.floor((high - first) / period)


def _wave(function: Callable[[Array], Array], low: Array, high: Array, peak: float) -> Interval:
    ends = function(low), function(high)
    least = np.where(_holds_one(low, high, peak + np.pi, 2 * np.pi), -1, np.minimum(*ends))
    return least, np.where(_holds_one(low, high, peak, 2 * np.pi), 1, np.maximum(*ends))


def _choice(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    least, most = _sizes(*condition)
    options = (most > 0, then), (least == 0, otherwise)
    low = np.minimum(*(np.where(can, each[0], np.inf) for can, each in options))
    return low, np.maximum(*(np.where(can, each[1], -np.inf) for can, each in options))


def _product(first: Interval, second: Interval) -> Interval:
    corners = [np.where((a == 0) | (b == 0), 0, a * b) for a in first for b in second]
    return np.min(corners, axis=0), np.max(corners, axis=0)


def _power(base: Interval, exponent: Interval) -> Interval:
    (low, high), power = base, exponent[0]
    is_whole = (power == exponent[1]) & (power % 1 == 0)
    is_even = is_whole & (power % 2 == 0)
    least, most = _sizes(low, high)
    low, high = np.where(is_even, least, low) + 0.0, np.where(is_even, most, high)
    high = np.where((high == 0) & (low < 0), -0.0, high)
    corners = [np.float_power(a, b) for a in (low, high) for b in exponent]
    has_pole = (power < 0) & (low < 0) & (high > 0)
    is_unknown = has_pole | (~is_whole & (low < 0))
    return np.where(is_unknown, np.nan, np.min(corners, axis=0)), np.max(corners, axis=0)


def proved_range(term: Term, low: Array, high: Array) -> Array:
    """Its least and greatest values in one box. Both are NaN unless they are shown to be finite."""
    negated = "product", ("number", -1.0), term
    return np.array([-_greatest(negated, low, high), _greatest(term, low, high)])


def _greatest(term: Term, low: Array, high: Array) -> float:
    """Branch and bound: split the boxes that may hold a greater value than any that was seen."""
    low, high, seen, settled = low[None], high[None], np.empty(0), -np.inf
    for split in range(_MOST_SPLITS):
        middle = _middles(low, high)
        values = np.concatenate([evaluate(term, points) for points in (low, middle, high)])
        values = np.r_[seen, values[np.isfinite(values)]]
        seen = np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
        if not len(values):
            break
        most = enclosure(term, low, high)[1]
        is_open = most > seen[1] + _PRECISION * (seen[1] - seen[0]) + 1e-14 * abs(seen[1])
        settled = max(settled, most[~is_open].max(initial=seen[1]))
        if not is_open.any():
            return float(settled)
        if is_open.sum() > _MOST_BOXES:
            break
        low, middle, high, axis = low[is_open], middle[is_open], high[is_open], split % low.shape[1]
        is_split = np.arange(low.shape[1]) == axis
        low, high = (
            np.vstack([low, np.where(is_split, middle, low)]),
            np.vstack([np.where(is_split, middle, high), high]),
        )
    return np.nan


def _middles(low: Array, high: Array) -> Array:
    """Toward an infinite end, a point that moves out fast as the box is split again and again."""
    with np.errstate(invalid="ignore"):
        middle = np.where(np.isinf(high), low + 1 + np.abs(low), (low + high) / 2)
        middle = np.where(np.isinf(low), high - 1 - np.abs(high), middle)
    return np.where(np.isinf(low) & np.isinf(high), 0, middle)
