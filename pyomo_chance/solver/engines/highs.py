"""HiGHS, driven directly and kept warm between rounds."""

from __future__ import annotations

import time
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from ...arrays import Array, Matrix
from ...errors import ChanceError
from ...highs_threads import own_highs_threads
from ...interrupts import holding_interrupts
from ...lazy import scipy
from .duality import has_descent_ray, lagrangian_bound
from .master import Duals, Master, Solution, Status
from .settings import has_cut_off, is_loosened

_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 1e-9,
    "small_matrix_value": 1e-12,
}
# A boxed round only shows which way the model runs off, so it is solved roughly.
_ROUGH_GAP, _BOXED_NODES = 0.1, 100
# These heuristics solve integer programs of their own, which costs more than a small tree does.
_SMALL_TREE = {
    f"mip_heuristic_run_{name}": False
    for name in ("rens", "rins", "root_reduced_cost", "feasibility_jump")
}
# A rough program gets few nodes, too few to repay work that makes later ones cheaper.
_ROUGH = {
    **_SMALL_TREE,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
}
_FEW_INTEGERS, _REMOTE = 20, 1e6
# The options that are values of the objective, with the values that switch them off.
_TARGETS = {"objective_target": -np.inf, "objective_bound": np.inf}
# What HiGHS adds to the diagonal of a Hessian, and how often that is centred anew.
_REGULARISATION, _RECENTRINGS = 1e-7, 60
# Steps of its active-set method, for each row and column.
_QP_STEPS = 100
_PRICING, _DEVEX = "simplex_dual_edge_weight_strategy", 1
_GAP, _ENDLESS_NODES = 1e-6, 2**31 - 1


def highs_with(options: Mapping[str, Any]) -> Any:
    """An empty HiGHS that has taken these options."""
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ChanceError(
                f"HiGHS refuses the option {name}={value!r}. Correct it or leave it out."
            )
    return highs


class HighsEngine:
    def __init__(self, master: Master, options: Mapping[str, Any]) -> None:
        import highspy

        self.master, self.highs, self.api = master, highs_with({**_OPTIONS, **options}), highspy
        self.options, self.was_interrupted = options, False
        self.lower = self.upper = self.cost = np.empty(0)
        #: The handle of each row after the program's own, and whether it has been made slack.
        self.handles, self.slack, self.next_handle = np.empty(0, int), np.empty(0, bool), 0

    def solve(self, box: float | None, seconds: float) -> Solution:
        found = self._solve_in_reach(box, seconds)
        return found._replace(is_proved=False) if is_loosened(self.options) else found

    def _solve_in_reach(self, box: float | None, seconds: float) -> Solution:
        lower, upper = self.master.bounds(box)
        deadline = time.monotonic() + seconds
        if box is None and self.master.hessian() is not None:
            # Its active-set method starts at a bound, and loses all its digits to a remote one.
            low, high = (
                np.where(lower > -_REMOTE, lower, -np.inf),
                np.where(upper < _REMOTE, upper, np.inf),
            )
            if (low < lower).any() or (high > upper).any():
                found = self._solve(low, high, None, deadline)
                is_inside = found.x is not None and np.allclose(found.x, found.x.clip(lower, upper))
                if is_inside or found.status is Status.INFEASIBLE:
                    return found
        return self._solve(lower, upper, box, deadline)

    def _solve(self, lower: Array, upper: Array, box: float | None, deadline: float) -> Solution:
        is_new = not len(self.cost)
        self._update_columns(lower, upper, self.master.cost())
        if is_new:
            model = self.master.model
            self._add_rows(model.matrix, model.row_lower, model.row_upper)
        self._update_rows()
        is_integer = bool(self.master.integer.any())
        self._update_hessian()
        offset = self._refer_to_users_objective()
        if is_integer:
            self._limit_branching(box)
        status = self._run(deadline - time.monotonic(), is_integer)
        if status is Status.INFEASIBLE and is_integer and self.master.confirms_infeasibility:
            # Its presolve has called feasible programs infeasible, for one tiny coefficient.
            self.highs.setOptionValue("presolve", "off")
            status = self._run(deadline - time.monotonic(), is_integer)
            if status is Status.INFEASIBLE:
                self.highs.setOptionValue("presolve", self.options.get("presolve", "choose"))
        if status is None:
            # A basis that has gone bad is the usual cause.
            self.highs.clearSolver()
            self.highs.setOptionValue("primal_feasibility_tolerance", 1e-7)
            status = self._run(deadline - time.monotonic(), is_integer)
        if status is None and not is_integer:
            self.highs.clearSolver()
            self.highs.setOptionValue("solver", "ipm")
            status = self._run(deadline - time.monotonic(), is_integer)
            self.highs.setOptionValue("solver", "choose")
        if status is None and not self.master.is_elastic and self.master.next_handle:
            # HiGHS can fail to prove infeasibility. The elastic round that follows will tell.
            return Solution(Status.INFEASIBLE, is_proved=False)
        if status is None:
            cause = self.highs.modelStatusToString(self.highs.getModelStatus())
            raise ChanceError(
                f"HiGHS failed with status '{cause}'. Rescale the model, or give solver=."
            )
        info, status = self.highs.getInfo(), Status.INTERRUPTED if self.was_interrupted else status
        # Older releases follow a ray of a quadratic objective until their iterations run out.
        may_be_endless = status is Status.OUT_OF_WORK and self.master.hessian() is not None
        if may_be_endless and has_descent_ray(self.master, self.lower, self.upper):
            return Solution(Status.UNBOUNDED)
        is_feasible = status is Status.OPTIMAL or info.primal_solution_status == 2
        if status in (Status.INFEASIBLE, Status.UNBOUNDED) or not is_feasible:
            return Solution(status, is_proved=not has_cut_off(self.options))
        x = np.array(self.highs.getSolution().col_value)
        if is_integer:
            return Solution(status, x, self.master.in_cost_units(info.mip_dual_bound - offset))
        if status is Status.OPTIMAL and self.master.hessian() is not None:
            return self._without_regularisation(x, deadline)
        return Solution(status, x, None, self._duals)

    def _refer_to_users_objective(self) -> float:
        """HiGHS's gaps and targets refer to the objective that it has. Returns its constant."""
        model, is_elastic = self.master.model, self.master.is_elastic
        is_referred_to = any(name in self.options for name in ("mip_rel_gap", *_TARGETS))
        offset = model.cost[0] / model.cost_unit if is_referred_to and not is_elastic else 0.0
        self.highs.changeObjectiveOffset(offset)
        for name in _TARGETS.keys() & self.options.keys():
            target = model.sign * float(self.options[name]) / model.cost_unit
            self.highs.setOptionValue(name, _TARGETS[name] if is_elastic else target)
        if "mip_abs_gap" in self.options:
            gap = float(self.options["mip_abs_gap"]) / model.cost_unit
            self.highs.setOptionValue("mip_abs_gap", _OPTIONS["mip_abs_gap"] if is_elastic else gap)
        return offset

    def _without_regularisation(self, x: Array, deadline: float) -> Solution:
        """HiGHS adds a small square of each column. Centred on the optimum, that costs nothing."""
        weight = float(self.options.get("qp_regularization_value", _REGULARISATION))
        cost, centre = self.master.cost(), np.zeros(len(x))
        for _ in range(_RECENTRINGS):
            if weight * np.abs(x - centre) @ np.abs(x) <= _GAP * abs(cost @ x) + 1e-12:
                bound = lagrangian_bound(self.master, x, self._duals())
                return Solution(Status.OPTIMAL, x, bound, self._duals)
            centre = x
            self._update_columns(self.lower, self.upper, cost - weight * centre)
            if self._run(deadline - time.monotonic(), False) is not Status.OPTIMAL:
                break
            x = np.array(self.highs.getSolution().col_value)
        if has_descent_ray(self.master, self.lower, self.upper):
            return Solution(Status.UNBOUNDED)
        return Solution(Status.OPTIMAL, x, is_proved=False)

    def _duals(self) -> Duals:
        found, model = self.highs.getSolution(), self.master.model
        own, added = np.split(np.array(found.row_dual), [len(model.row_lower)])
        by_handle = dict(zip(self.handles.tolist(), added.tolist()))
        return Duals(own * model.cost_unit, np.array(found.col_dual) * model.cost_unit, by_handle)

    def _limit_branching(self, box: float | None) -> None:
        """The user's gap and limit on nodes stand, unless ours is looser or lower."""
        master, gap = self.master, float(self.options.get("mip_rel_gap", _GAP))
        nodes = min(
            master.node_limit or _ENDLESS_NODES, _ENDLESS_NODES if box is None else _BOXED_NODES
        )
        if master.is_rough:
            gap = max(gap, _ROUGH_GAP if master.is_elastic else 1e-4)
            self.highs.setOptionValue("mip_abs_gap", 1e-2 if master.is_elastic else 1e-9)
        self.highs.setOptionValue("mip_rel_gap", gap if box is None else max(gap, _ROUGH_GAP))
        is_small = master.integer.sum() <= _FEW_INTEGERS
        for name, value in (_ROUGH if master.is_rough else _SMALL_TREE if is_small else {}).items():
            self.highs.setOptionValue(
                name, self.options.get(name, value)
            )  # Or refused, if too new.
        self.highs.setOptionValue(
            "mip_max_nodes", min(int(self.options.get("mip_max_nodes", nodes)), nodes)
        )
        if master.start is not None and not master.is_elastic:
            whole = np.flatnonzero(master.model.integer).astype(np.int32)
            self.highs.setSolution(len(whole), whole, master.start[whole])

    def _update_hessian(self) -> None:
        if self.master.model.hessian is None:
            return
        hessian, size = self.master.hessian(), len(self.cost)
        if "qp_iteration_limit" not in self.options:  # On a badly scaled model it can cycle.
            most = _QP_STEPS * (size + self.highs.getNumRow())
            self.highs.setOptionValue("qp_iteration_limit", min(most, _ENDLESS_NODES))
        lower = scipy.sparse.csc_array(
            (size, size) if hessian is None else scipy.sparse.tril(hessian)
        )
        starts, rows = lower.indptr.astype(np.int32), lower.indices.astype(np.int32)
        self.highs.passHessian(size, lower.nnz, 1, starts, rows, lower.data)

    def _run(self, seconds: float, is_integer: bool) -> Status | None:
        # The limit of a linear program counts all runs so far, that of an integer one only this.
        spent = 0 if is_integer else self.highs.getRunTime()
        self.highs.setOptionValue("time_limit", spent + max(seconds, 1e-3))
        if "threads" not in self.options:  # The simplex method uses one, so it needs no pool.
            self.highs.setOptionValue("threads", 0 if is_integer else 1)
        with own_highs_threads():
            if is_integer:
                self._run_interruptibly()
            else:
                self.highs.run()
        kinds = self.api.HighsModelStatus
        return {
            kinds.kOptimal: Status.OPTIMAL,
            kinds.kInfeasible: Status.INFEASIBLE,
            kinds.kUnbounded: Status.UNBOUNDED,
            kinds.kUnboundedOrInfeasible: Status.UNBOUNDED,
            kinds.kTimeLimit: Status.OUT_OF_TIME,
            kinds.kIterationLimit: Status.OUT_OF_WORK,
            kinds.kSolutionLimit: Status.OUT_OF_WORK,
            kinds.kObjectiveTarget: Status.OUT_OF_WORK,
            kinds.kObjectiveBound: Status.OUT_OF_WORK,
            kinds.kInterrupt: Status.INTERRUPTED,
        }.get(self.highs.getModelStatus())

    def _run_interruptibly(self) -> None:
        """Python sees Ctrl-C only while it runs, so HiGHS calls back into it now and then."""

        def look(event: Any) -> None:
            event.data_in.user_interrupt = pressed.is_set()

        # An exception inside the callback would reach HiGHS as a mere failure to solve.
        with holding_interrupts(may_insist=False) as pressed:
            self.highs.cbMipInterrupt.subscribe(look)
            try:
                self.highs.run()
            finally:
                self.highs.cbMipInterrupt.unsubscribe(look)
        self.was_interrupted = pressed.is_set()

    def _update_columns(self, lower: Array, upper: Array, cost: Array) -> None:
        old, highs = len(self.cost), self.highs
        if len(cost) > old:
            highs.addVars(len(cost) - old, lower[old:], upper[old:])
            whole = (old + np.flatnonzero(self.master.integer[old:])).astype(np.int32)
            if len(whole):
                highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        moved = np.flatnonzero((lower[:old] != self.lower) | (upper[:old] != self.upper))
        if len(moved):
            highs.changeColsBounds(len(moved), moved.astype(np.int32), lower[moved], upper[moved])
        priced = np.flatnonzero(cost != np.r_[self.cost, np.zeros(len(cost) - old)])
        if len(priced):
            highs.changeColsCost(len(priced), priced.astype(np.int32), cost[priced])
        self.lower, self.upper, self.cost = lower, upper, cost

    def _update_rows(self) -> None:
        master, first = self.master, len(self.master.model.row_lower)
        self._replace_rows()
        # Deleting a binding row would lose the basis, so a row is slack for a round before it goes.
        if self.slack.sum() > 20:
            self._delete_rows(self.slack)
        retired = ~self.slack & ~master.is_live(self.handles)
        for position in np.flatnonzero(retired).tolist():
            self.highs.changeRowBounds(first + position, -np.inf, np.inf)
        self.slack |= retired
        self._add_new_rows()

    def _replace_rows(self) -> None:
        """A row takes over its predecessor's place in the basis, which saves two pivots."""
        master, first = self.master, len(self.master.model.row_lower)
        places = (
            dict(zip(self.handles.tolist(), range(len(self.handles))))
            if master.predecessors
            else {}
        )
        heirs = {new: places[old] for new, old in master.predecessors.items() if old in places}
        master.predecessors.clear()
        if not heirs or not (basis := self.highs.getBasis()).valid:
            return
        statuses, count = basis.row_status, len(self.handles)
        self._add_new_rows()
        pairs = [(k, heirs[x]) for k, x in enumerate(self.handles.tolist()) if x in heirs]
        statuses += [self.api.HighsBasisStatus.kBasic] * (len(self.handles) - count)
        is_gone = np.zeros(len(self.handles), bool)
        for new, old in pairs:
            statuses[first + new], is_gone[old] = statuses[first + old], True
        self._delete_rows(is_gone)
        basis.row_status = list(compress(statuses, [True] * first + (~is_gone).tolist()))
        self.highs.setBasis(basis)
        # Exact weights for a new basis would cost more than the few pivots that are left.
        self.highs.setOptionValue(_PRICING, self.options.get(_PRICING, _DEVEX))

    def _delete_rows(self, is_gone: Array) -> None:
        gone = (len(self.master.model.row_lower) + np.flatnonzero(is_gone)).astype(np.int32)
        self.highs.deleteRows(len(gone), gone)
        self.handles, self.slack = self.handles[~is_gone], self.slack[~is_gone]

    def _add_new_rows(self) -> None:
        master = self.master
        if master.next_handle > self.next_handle:
            handles, matrix, lower = master.rows(self.next_handle)
            self._add_rows(matrix, lower, np.zeros(len(handles)))
            self.handles = np.concatenate([self.handles, handles])
            self.slack = np.concatenate([self.slack, np.zeros(len(handles), bool)])
        self.next_handle = master.next_handle

    def _add_rows(self, matrix: Matrix, lower: Array, upper: Array) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        status = self.highs.addRows(
            len(lower), lower, upper, len(columns), starts, columns, matrix.data
        )
        if status == self.api.HighsStatus.kError:
            raise ChanceError("HiGHS refuses a coefficient as too large. Rescale the model.")
