"""The search on draws, or on a long table: the planes of each outcome stand in for its solves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...subproblems.planes import PlaneModel
from .. import budgets
from ..engines import smooth
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from . import nonlinear
from .search import Decomposition
from .trust_region import TrustRegion

# The stand-ins are only estimates, so they are not solved more closely than this.
_TOL = 3e-4


def run(work: Decomposition) -> Outcome:
    """Few draws at first, and more near the end. Then verify, aim anew, and repeat."""
    has_draws = any(stage.table is None for stage in work.stages)
    parts = iter(budgets.PARTS_OF_THE_DRAWS if has_draws else [1.0])
    work.use(next(parts))
    x = _best_start(work) if work.expressions else work.start
    work.learn(x)
    region = TrustRegion(work.problem.model, work.is_decision, _TOL)
    rounds = verifications = 0
    for _ in range(budgets.DECOMPOSITION_ROUNDS):
        planned, stop = (
            _plan_with_expressions(work, x) if work.expressions else _plan(work, x, region)
        )
        if planned is None:
            return Outcome(stop)
        x, rounds = planned, rounds + 1
        is_right = work.learn(x)
        if is_right and not (work.is_boxed or work.expressions):
            is_right = not region.move_to(x)
        if not (is_right or (rounds >= budgets.ROUNDS_ON_SAME_DRAWS and not work.is_boxed)):
            continue
        rounds = 0
        if (part := next(parts, None)) is not None:
            work.use(part)
            work.learn(x)
            continue
        if work.is_boxed:
            if work.widen_box():
                continue
            return Outcome(Stop.UNBOUNDED if _is_borne_out(work, x) else Stop.STALLED)
        holds, is_tight = work.verify(x)
        verifications += 1
        is_enough = work.best.x is not None and verifications >= budgets.VERIFICATIONS
        if (holds and is_tight) or is_enough:
            return Outcome(Stop.SETTLED)
        if verifications >= 3 * budgets.VERIFICATIONS:
            return Outcome(Stop.STALLED)
    return Outcome(Stop.OUT_OF_ROUNDS)


def _best_start(work: Decomposition) -> Array:
    """The best plan on few draws. Where every limit is smooth, the first feasible one will do.

    There is then likely none, once two starts have failed at the same place.
    """
    model, found, lost = work.problem.model, [], list[Array]()
    is_rough = any(each.form.compiled.tape.is_rough for each in work.expressions)
    for start in smooth.starts(model, work.problem.verifier.seed):
        x, stop = model.cleaned(start), Stop.NO_POINT
        work.learn(x)
        for _ in range(budgets.ROUNDS_FROM_A_START):
            planned, stop = _plan_with_expressions(work, x)
            if planned is None or work.learn(x := planned):
                break
        if stop is Stop.SETTLED:
            found.append((x, model.cleaned(start)))
        elif not np.allclose(work.latest, start):
            lost.append(work.latest)
        is_dead_end = len(lost) > 1 and np.allclose(lost[-1], lost[-2], 1e-2) and not found
        if ((found or is_dead_end) and not is_rough) or stop is Stop.UNBOUNDED:
            break
    if found:
        x, work.origin = min(found, key=lambda pair: model.objective_at(pair[0]))
        work.first_move = 0.1
    return x


def _is_borne_out(work: Decomposition, x: Array) -> bool:
    """Whether other draws agree that a plan at the edge of the widest box gains a great deal."""
    work.verify(x)
    is_borne_out = work.best.cost <= work.problem.model.objective_at(x) / 2
    work.best.forget_point()
    return is_borne_out


def _plan(work: Decomposition, hint: Array, region: TrustRegion) -> tuple[Array | None, Stop]:
    """The optimum under the planes."""
    is_convex = all(x.table is not None and x.statistic.is_convex for x in work.stages)
    setup = (
        work.setup
        if is_convex
        else replace(work.setup.without_proof(), tol=max(work.setup.tol, _TOL), wants_global=False)
    )
    found = work.best.aside()
    found.takes_bounds = all(x.statistic.is_convex for x in work.stages)
    found.hint, unknown = hint, _unknown(work)
    problem = stand_in(work)
    if not (unknown or problem.model.nonlinear):
        found.offer(problem, problem.assess(hint))
        if region.has_limits and _averages_a_quantile(problem):
            near = found.within()
            near.hint = hint
            work.solve(region.of(problem), setup, near)
            # Other integers may need a long step of the rest.
            if near.x is not None and not problem.model.integer[1:].any():
                work.is_boxed = False
                return found.x, Stop.SETTLED
    outcome = work.planned(problem, setup, found, work.solve, unknown)
    if (
        is_convex
        and not work.is_boxed
        and all(x.is_complete and not x.offset for x in work.costings)
    ):
        work.best.offer_bounds_of(found)
    if (
        found.x is not None
        or outcome.last is None
        or outcome.stop in (Stop.NO_POINT, Stop.UNBOUNDED)
    ):
        return (None if outcome.stop is Stop.UNBOUNDED else found.x), outcome.stop
    return outcome.last.x, outcome.stop


def _plan_with_expressions(work: Decomposition, hint: Array) -> tuple[Array | None, Stop]:
    problem = work.without_costs(stand_in(work), _unknown(work))
    setup = replace(work.setup.without_proof(), wants_global=False)
    stop, last, *_ = nonlinear.solve(work, hint, problem, setup, work.best.aside())
    return (None if last is None or stop is Stop.NO_POINT else last.x), stop


def _unknown(work: Decomposition) -> list[int]:
    """The columns of the costs that have no plane yet."""
    return [stage.column for stage in work.costings if not len(stage.planes.owners)]


def _averages_a_quantile(problem: Problem) -> bool:
    laws = (each.law for each in problem.requirements)
    return any(isinstance(law, PlaneModel) and not law.statistic.is_convex for law in laws)


def stand_in(work: Decomposition) -> Problem:
    pairs = [(stage.number, model) for stage in work.stages for model in stage.models()]
    problem = work.problem.only([*work.others, *(number for number, _ in pairs)])
    kept, own = problem.requirements[: len(work.others)], problem.requirements[len(work.others) :]
    modelled = [replace(requirement, law=model) for requirement, (_, model) in zip(own, pairs)]
    return problem.changed(requirements=[*kept, *modelled])
