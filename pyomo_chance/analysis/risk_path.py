"""``risk_path``: what each step from the safest answer to the cheapest costs in risk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .. import limits
from ..components import lookup
from ..components.chance.ambiguity import is_ambiguous
from ..components.chance.observations import sample_of
from ..distributions.inference.holdout import LEAST_TO_LEARN
from ..distributions.numerics.binomial import observations_needed, risk_bound
from ..errors import ChanceError, blaming
from ..options import configured
from ..result_table import ResultTable, shown_fields
from ..solver.loop.incumbent import Incumbent
from ..solver.plugin import ChanceSolver
from ..solver.reading.requirement import Requirement
from ..solver.search import optimise_briefly
from ..solver.sequences.certify import Path
from ..solver.solve import prepare
from ..stored import Stored, stored_as

# The path is followed until the held-out risk is this many times that asked for.
_FAR_PAST = 3


@stored_as("PathPoint")
@dataclass(frozen=True)
class PathPoint(Stored):
    """One answer on the path, with the figures of the constraint that is nearest to failing."""

    #: The objective.
    objective: float
    #: The name of that constraint.
    name: str
    #: The risk asked for, 1 - p.
    asked: float
    #: The share that fails of the rows that the path was learnt from.
    in_sample: float
    #: The same for the rows that were held out.
    held_out: float
    #: The upper confidence bound on the true risk, from the latter.
    bound: float
    #: Whether this answer and all before it pass the test.
    accepted: bool


@stored_as("RiskPath")
class RiskPath(ResultTable[PathPoint]):
    """One :class:`PathPoint` for each answer, safest first."""

    _HEADINGS = ("objective", "asked", "in-sample", "held out", "bound", "verdict")

    def __init__(self, rows: Sequence[PathPoint], objective_name: str) -> None:
        super().__init__(rows)
        self._objective_name = objective_name

    def __getitem__(self, position: int) -> PathPoint:
        return self.rows[position]

    def plot(self, ax: Any = None) -> Any:
        """Draw the three risks against the objective, and return the axes."""
        from ..plots import plot_risk_path

        return plot_risk_path(self.rows, self._objective_name, ax)

    def _columns(self) -> list[str]:
        return shown_fields(PathPoint)

    def _shown(self) -> tuple[list[Sequence[str]], str]:
        step, last = len(self.rows) // self._MOST_SHOWN + 1, sum(x.accepted for x in self.rows) - 1
        return [self._cells(row) for row in self.rows[last % step :: step]], ""

    def _cells(self, row: PathPoint) -> Sequence[str]:
        risks = (f"{risk:.4f}" for risk in (row.asked, row.in_sample, row.held_out, row.bound))
        return f"{row.objective:.8g}", *risks, "accepted" if row.accepted else "too risky"

    def _summary(self) -> str:
        accepted = sum(row.accepted for row in self.rows)
        return f"Risk path of '{self._objective_name}': {accepted} of {len(self)} answers accepted"


def risk_path(model: Any, confidence: float = 0.95, **options: Any) -> RiskPath:
    """The answers that ``confidence=`` chooses among, and some past them. The model is unchanged.

    Args:
        model: A model with chance constraints on observations.
        confidence: For those constraints that have none of their own.
        **options: Options of ``SolverFactory("chance").solve``.
    """
    with blaming("risk_path()"):
        config, usual = configured(ChanceSolver.CONFIG, options), limits.confidence(confidence)
        problem, setup = prepare(model, lookup.enforced(model), config)
        linear = problem.model
        problem = problem.changed(requirements=[_tested(r, usual) for r in problem.requirements])
        if linear.objective is None or not any(r.confidence for r in problem.requirements):
            raise ChanceError("it needs an objective, and a constraint on a table of observations.")
    path, rows = (
        Path(problem, setup, Incumbent(), optimise_briefly),
        list[PathPoint](),
    )
    for x, _ in path.points():
        coefficients, figures = problem.matrix @ x, []
        accepted = (not rows or rows[-1].accepted) and path.passes(x)
        for holdout in path.holdouts.values():
            r, count = holdout.requirement, len(holdout.held_out)
            learnt, held = (
                holdout.failures(coefficients, each, 1e-9)
                for each in (holdout.learnt, holdout.held_out)
            )
            risks = (
                learnt / len(holdout.learnt),
                held / count,
                risk_bound(held, count, r.confidence or usual),
            )
            objective = linear.sign * linear.objective_at(x)
            figures.append(PathPoint(objective, r.constraint.name, 1 - r.p, *risks, accepted))
        rows.append(max(figures, key=lambda row: row.bound / row.asked))
        if rows[-1].held_out > _FAR_PAST * rows[-1].asked:
            break
    if not rows:
        raise ChanceError("risk_path(): the model has no optimum. Solve it to see why.")
    return RiskPath(rows, linear.objective.name)


def _tested(requirement: Requirement, confidence: float) -> Requirement:
    constraint = requirement.constraint
    if requirement.is_by_outcome:
        raise ChanceError(f"{constraint.title} is not bilinear, and so has no path.")
    if not requirement.law.observations or constraint.p == 1 or requirement.is_term:
        return requirement
    if is_ambiguous(constraint.form):
        raise ChanceError(f"{constraint.title} rests on Near, which has no path. Give the table.")
    law, confidence = sample_of(constraint.form).whole(), constraint.confidence or confidence
    if law.observations < (
        needed := observations_needed(constraint.p, confidence) + LEAST_TO_LEARN
    ):
        raise ChanceError(f"{constraint.title} needs at least {needed:,} observations. Add data.")
    return replace(requirement, law=law, p=constraint.p, confidence=confidence)
