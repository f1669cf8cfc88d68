"""Functions of random quantities, as nested tuples (name, *arguments) that NumPy can evaluate."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import cycle
from typing import Any

import numpy as np

from ...arrays import Array

#: ("quantity", its place), ("number", its value), or the name of a function and its arguments.
Term = tuple[Any, ...]

#: A range such as ``a < x <= b`` has a sign for each end. One sign alone serves for both.
COMPARISONS = "<", "<=", "< <=", "<= <"


def tests_of(comparison: str) -> Iterator[Callable[..., Any]]:
    """The test between each argument of a comparison and the next."""
    return cycle(np.less if sign == "<" else np.less_equal for sign in comparison.split())


def _chain(comparison: str) -> Callable[..., Any]:
    def holds(*x: Any) -> Any:
        steps = (test(a, b) for test, a, b in zip(tests_of(comparison), x, x[1:]))
        return reduce(np.logical_and, steps) * 1.0

    return holds


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *x: reduce(operator.add, x),
    "product": lambda *x: reduce(operator.mul, x),
    "max": lambda *x: reduce(np.maximum, x),
    "min": lambda *x: reduce(np.minimum, x),
    "pow": np.float_power,
    **{name: getattr(np, name) for name in "abs exp log log10 sqrt ceil floor".split()},  # noqa: SIM905
    **{name + h: getattr(np, name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"a{n}{h}": getattr(np, f"arc{n}{h}") for n in ("sin", "cos", "tan") for h in ("", "h")},
    **{name: _chain(name) for name in COMPARISONS},
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "expr_if": np.where,
}


def evaluate(term: Term, points: Array) -> Any:
    """The function at each point."""
    name, *arguments = term
    if name == "quantity":
        return points[:, arguments[0]]
    if name == "number":
        return arguments[0]
    with np.errstate(all="ignore"):
        return FUNCTIONS[name](*(evaluate(each, points) for each in arguments))


def evaluate_all(terms: Sequence[Term], points: Array) -> Array:
    """One row a point, and one column a function."""
    return np.array([evaluate(term, points) for term in terms], float).T


def places_in(term: Term) -> Iterator[int]:
    """The place of each quantity, as often as it occurs."""
    if term[0] == "quantity":
        yield term[1]
    elif term[0] != "number":
        for argument in term[1:]:
            yield from places_in(argument)


def moved(term: Term, places: Mapping[int, int]) -> Term:
    """The same function of quantities at other places."""
    if term[0] in ("quantity", "number"):
        return term if term[0] == "number" else ("quantity", places[term[1]])
    return term[0], *(moved(argument, places) for argument in term[1:])


def factors_of(term: Term) -> list[Term]:
    return list(term[1:]) if term[0] == "product" else [term]
