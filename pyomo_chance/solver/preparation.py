"""From a Pyomo model to a compiled problem and the engine that suits it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from pyomo.common.config import ConfigDict
from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct
from pyomo.opt import SolverFactory

from ..components import lookup
from ..components.cautions import cautions
from ..components.chance_constraint import ChanceConstraint
from ..components.chance_data import ChanceConstraintData
from ..errors import ChanceError
from ..transforms.base import Notices
from .cone_engine import ConeEngine, has_clarabel
from .highs_engine import HighsEngine
from .problem import Problem
from .program import Program
from .pyomo_engine import PyomoEngine
from .search import Setup
from .verification import Verifier


class Prepared(NamedTuple):
    problem: Problem
    setup: Setup
    #: The user's Var for the ``id`` of each Var in a private copy of the model.
    originals: dict[int, Any]


def prepare(model: Any, config: ConfigDict) -> Prepared:
    """Linear models go to the built-in engines, and the rest to a Pyomo solver."""
    prepared, notices = _compiled(model, config), Notices()
    for requirement in prepared.problem.requirements:
        for caution in cautions(requirement.constraint, requirement.law, requirement.p):
            notices.add(requirement.constraint, caution)
    notices.issue()
    return prepared


def _compiled(model: Any, config: ConfigDict) -> Prepared:
    solver, options = config.solver, config.options or {}
    constraints = lookup.enforced(model)
    for constraint in constraints:
        constraint.check_rows_can_change()
    others = _other_components(model)
    if solver is not None and not (isinstance(solver, str) and solver in ("highs", "appsi_highs")):
        return _on_a_copy(model, constraints, others, config)
    if others:
        raise _beyond_highs(f"'{others[0].name}' is a {others[0].ctype.__name__}")
    program = Program(model)
    problem = Problem(program, constraints, Verifier(config.samples, config.seed))
    if program.nonlinear is not None:
        only_objective = program.nonlinear is program.objective and program.nonlinear_count == 1
        if not only_objective or program.nonlinear.expr.polynomial_degree() != 2:
            raise _beyond_highs(f"'{program.nonlinear.name}' is nonlinear")
        return _on_a_copy(model, constraints, others, config)
    problem.rescale()
    if solver is None and not options and not program.integer.any() and has_clarabel():
        return Prepared(problem, Setup(ConeEngine, True, config.tol), {})
    return Prepared(problem, Setup(partial(HighsEngine, options=options), False, config.tol), {})


def _beyond_highs(cause: str) -> ChanceError:
    return ChanceError(
        f'{cause}, which HiGHS does not take. Give one that does, such as solver="scip_direct".'
    )


def _on_a_copy(
    model: Any, constraints: list[ChanceConstraintData], others: list[Any], config: ConfigDict
) -> Prepared:
    solver = "highs" if config.solver is None else config.solver
    solver = SolverFactory(solver) if isinstance(solver, str) else solver
    if not hasattr(solver, "available") or not solver.available(exception_flag=False):
        raise ChanceError(
            f"the solver {config.solver!r} is not available. Install it, or leave solver= out."
        )
    copies: dict[Any, Any] = {}
    private = model.clone(copies)
    variables = model.component_data_objects(Var, descend_into=(Block, Disjunct))
    originals = {id(copies[id(v)]): v for v in variables if id(v) in copies}
    copied = [copies[id(constraint)] for constraint in constraints]
    problem = Problem(Program(private), copied, Verifier(config.samples, config.seed))
    for component in list(private.component_objects(ChanceConstraint)):
        component.deactivate()
    if others:
        problem.program.nonlinear = others[0]
    engine = partial(PyomoEngine, solver=solver, options=config.options or {})
    return Prepared(problem, Setup(engine, False, config.tol), originals)


def _other_components(model: Any) -> list[Any]:
    """Active components, such as SOS constraints, that only a Pyomo solver interface can read."""
    known = {Block, ChanceConstraint, Constraint, Objective, Suffix}
    kinds = [k for k in model.collect_ctypes(active=True) - known if issubclass(k, ActiveComponent)]
    found = [each for kind in kinds for each in model.component_data_objects(kind, active=True)]
    for component in found:
        if component.ctype.__name__ in ("Disjunct", "Disjunction"):
            raise ChanceError(
                f"'{component.name}' is a {component.ctype.__name__}, which it does not take. "
                "Apply chance.kernel_polyhedral and then gdp.bigm, and use any solver."
            )
    return found
