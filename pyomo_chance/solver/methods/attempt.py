"""What the methods share while they work on one problem."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.search import Search, Stop
from ..reading.problem import Problem


class Attempt:
    def __init__(self, problem: Problem, setup: Setup, incumbent: Incumbent) -> None:
        self.problem, self.setup, self.incumbent = problem, setup, incumbent
        #: The problem whose duals are the prices, if a method put another in the place of this one.
        self.priced = problem
        #: For a ProbabilityObjective, the probability that was tried or reached.
        self.level: float | None = None
        #: Why each method that ran has stopped, and why the main search last did.
        self.stops: dict[str, Stop] = {}
        self.stop = Stop.OUT_OF_ROUNDS
        #: What has been proved, beyond what the bound shows.
        self.is_infeasible = self.is_optimal = False
        #: For each constraint in a conflict: the probability asked for, and the most found.
        self.culprits: dict[str, tuple[float, float]] = {}

    @cached_property
    def search(self) -> Search:
        """The main search, which several methods carry on in turn."""
        return Search(self.problem, self.setup, self.incumbent)

    @property
    def is_decided(self) -> bool:
        is_closed = self.is_optimal or self.incumbent.is_closed(self.setup.tol / 10)
        return is_closed or self.stop is Stop.UNBOUNDED

    def note_proof(self, search: Search, stop: Stop) -> None:
        """Rows that exclude no true solution, and leave no point, prove that there is none."""
        is_proof = search.tracking.is_outer and (search.setup.is_global or search.seen is None)
        self.is_infeasible |= stop is Stop.NO_POINT and is_proof and self.incumbent.x is None


class Method(Protocol):
    """A module with these three names."""

    NAME: str

    def applies(self, attempt: Attempt) -> bool: ...

    def run(self, attempt: Attempt) -> Stop: ...


def apply(methods: tuple[Method, ...], attempt: Attempt) -> Attempt:
    """Run each method that applies, in order, until the problem is decided."""
    for method in methods:
        if not attempt.is_decided and method.applies(attempt):
            attempt.incumbent.method = method.NAME
            attempt.stops[method.NAME] = method.run(attempt)
    return attempt
