"""The interface through which the search knows a set of requirements."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...arrays import Array, Matrix
from ..reading.deterministic import Deterministic
from ..reading.requirement import Assessment, Requirement
from ..reading.verifier import Verifier


class Compiled(Protocol):
    """What a batch reads of its Problem."""

    model: Deterministic
    requirements: list[Requirement]
    matrix: Matrix
    verifier: Verifier

    @property
    def units(self) -> Array: ...
    @property
    def starts(self) -> Array: ...
    @property
    def is_right_hand_side(self) -> Array: ...
    def shape(self, number: int) -> Any: ...


class Pattern(NamedTuple):
    """Where cuts can be nonzero, as for a sparse Jacobian. It is sorted by term.

    A cut for every term is then one array, with a value for each of these places.
    """

    terms: Array
    columns: Array
    size: int

    def at(self, cuts: Array, x: Array) -> Array:
        """The value of each term's cut at a point."""
        return np.bincount(self.terms, cuts * x[self.columns], self.size)


class Cuts(NamedTuple):
    #: On the pattern, and zero for the terms that were not asked for.
    values: Array
    #: For each term, how far its true value lies above its cut, where that follows a sample.
    offsets: Array


class Factors(NamedTuple):
    """For some terms in order, matrices W such that each spread is ‖Wx‖, one below another."""

    #: How many rows each has.
    sizes: Array
    #: For each entry: its row among all, its place in the pattern, and its value.
    rows: Array
    places: Array
    values: Array


class Batch:
    """Terms f(x) ≤ 0, one for each of some requirements, that are evaluated together.

    A subclass gives ``pattern``, ``evaluate`` and ``cuts``. The rest has cautious defaults. Column
    0 of x is the constant 1, so a cut is a plain linear form.
    """

    pattern: Pattern

    def __init__(self, problem: Compiled, numbers: Array) -> None:
        self.numbers, self.size, self.units = numbers, len(numbers), problem.units[numbers]
        self.verifier = problem.verifier

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Each term's value, and its spread: the scale in which its accuracy is measured.

        Where a term is more than ``NEAR`` spreads below zero, an upper bound will do.
        """
        raise NotImplementedError

    def cuts(self, seen: Assessment, is_chosen: Array, window: float | None = None) -> Cuts:
        """The tangents of the marked terms, at a point with this batch's own figures.

        A tangent that follows a sample is averaged over the share ``window`` of the risk.
        """
        raise NotImplementedError

    @cached_property
    def is_convex(self) -> Array:
        """Marks the terms that lie above all their cuts. Only those give bounds."""
        return self._none()

    @cached_property
    def is_sampled(self) -> Array:
        """Marks the terms whose cuts follow a sample, and so are a little off."""
        return self._none()

    # What follows only saves rounds.

    @cached_property
    def is_piecewise_linear(self) -> Array:
        """Marks the terms that are equal to their cuts all around a point."""
        return self._none()

    @cached_property
    def is_discrete(self) -> Array:
        """Marks the terms in which an outcome of some weight may sit on the limit."""
        return self._none()

    @cached_property
    def linear_cuts(self) -> Sequence[tuple[Array, Array]]:
        """Marks of terms, each with cuts. Together those are all that such a term ever needs."""
        return ()

    @cached_property
    def first_cuts(self) -> Sequence[tuple[Array, Array]]:
        """Marks of terms, each with cuts that are valid and need no point. More will follow."""
        return ()

    @cached_property
    def centre_cuts(self) -> tuple[Array, Array] | None:
        """Cuts that need no point, and marks of those that exclude no point that holds."""
        return None

    @cached_property
    def radii(self) -> Array:
        """Each term is about its centre cut plus its radius times its spread. Zero if it is not."""
        return np.zeros(self.size)

    @cached_property
    def is_conic(self) -> Array:
        """Marks the terms for which that is exact."""
        return self._none()

    @cached_property
    def ranks(self) -> Array:
        """In how many directions each term can turn, counted up to four."""
        return np.zeros(self.size, int)

    def norms(self, seen: Assessment) -> Array:
        """‖Wx‖ for each term, if its spread is only a share of that. Its radius shrinks alike."""
        return seen.spread

    def factors(self, is_chosen: Array) -> Factors:
        """Needed only for terms that have a radius."""
        raise NotImplementedError

    def _none(self) -> Array:
        return np.zeros(self.size, bool)
