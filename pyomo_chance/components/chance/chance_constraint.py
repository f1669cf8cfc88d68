"""The ChanceConstraint component."""

from __future__ import annotations

import copyreg
import inspect
from collections.abc import Callable, Hashable
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.initializer import ConstantInitializer, Initializer
from pyomo.gdp import Disjunct

from ... import limits
from ...errors import ChanceError, blaming, warn
from ...stored import reduced_type, stored_as
from ..forms.matrix_form import MATRIX_ARGUMENTS, from_matrices
from ..host import pyomo_private as private
from ..host.auxiliary import counting_numbers
from ..host.construction import add_beside, constructing
from ..host.duals import lend_duals
from ..host.guard import INSTRUCTION, Guard, Instructive
from ..host.read_only import read_only
from ..host.statement import Statements, disguised, growth, is_continuous
from .chance_data import ChanceConstraintData, printed_cells, stored_probability


class _StoredType(Instructive):
    """Its classes are not exported, and so need another name in a pickle."""


copyreg.pickle(_StoredType, reduced_type)


@stored_as("ctype of terms")
class TailTerm(metaclass=_StoredType):
    """The ctype of shortages and tail averages, which get rows as chance constraints do."""


@ModelComponentFactory.register("Constraints that must hold with a given probability.")
class ChanceConstraint(private.Container, metaclass=Instructive):
    """An inequality that must hold with probability at least ``p``.

    Each index is a constraint of its own, with its own risk. To make several inequalities hold
    *together*, give a list of them, or a ranged one.

    Args:
        *sets: The index sets, as for ``Constraint``.
        expr: An inequality of Vars and RandomParams, a ranged one, or a list.
        rule: A function ``(model, *index)`` that returns one of those, or ``Constraint.Skip``.
        p: A number, or a dict, Param or rule by index.
        confidence: With observations, the answer keeps ``p`` under the law that they came from, for
            this share of data sets. Each constraint has its own. By default it is in-sample.
        **kwargs: ``name`` and ``doc``; or, in place of ``expr``, the matrix form
            P{αᵀu + βᵀξ + uᵀΘξ + γ ≤ 0} ≥ p, as ``variables``, ``alpha``, ``beta``, ``theta``
            (dense or sparse), ``gamma`` and ``distribution``. Omitted parts are zero.
    """

    _CTYPE: type | None = None

    def __new__(cls, *sets: Any, **kwargs: Any) -> Any:
        if cls is ChanceConstraint:
            scalar = private.is_scalar_declaration(sets)
            cls = ScalarChanceConstraint if scalar else IndexedChanceConstraint
        return super().__new__(cls)

    def __init__(
        self,
        *sets: Any,
        expr: Any = None,
        rule: Any = None,
        p: Any = None,
        confidence: float | None = None,
        **kwargs: Any,
    ) -> None:
        matrices = {name: kwargs.pop(name) for name in MATRIX_ARGUMENTS if name in kwargs}
        self._matrices = {name: part for name, part in matrices.items() if part is not None}
        self._unknown = {name: kwargs.pop(name) for name in set(kwargs) - {"name", "doc"}}
        self._given = [
            list(x) if inspect.isgenerator(x) else x for x in (expr, rule) if x is not None
        ]
        self._p_rule, self._usual_confidence = p, confidence
        self.expansion_blocks: Any = None
        self.statements: Any = None
        #: The tie to the Constraint that it replaces, if ``make_chance`` made it.
        self.replacement: Any = None
        self._guards: list[Guard] = []
        self._growing_sets = sets if any(map(is_continuous, sets)) else ()
        kwargs["ctype"] = self._CTYPE or ChanceConstraint
        private.Container.__init__(self, *disguised(sets), **kwargs)

    def stored_fields(self) -> dict[str, Any]:
        fields = super().stored_fields()
        if self.is_constructed() and not self._growing_sets:
            fields["_given"] = []  # The entries hold what it gave, and it may be a lambda.
        return fields

    def title_of(self, name: str) -> str:
        return f"ChanceConstraint '{name}'"

    def construct(self, data: Any = None) -> None:
        if not private.begin_construction(self):
            return
        with constructing(self), PauseGC():
            self.statements = Statements(self)
            with blaming(self.title_of(self.name)):
                self._check_declaration()
                if self._matrices:
                    self._p, self._confidence = self._p_at(None), self._usual_confidence
                    self.take_form(from_matrices(**self._matrices))
                    self._matrices = {}
                    private.store(self, None, self)
            if self._given:
                rule = _as_rule(self._given[0])
                listed = rule.contains_indices()
                memory: dict = {}
                for index in rule.indices() if listed else self.index_set():
                    self._add(index, rule(self.parent_block(), index), memory)
                memory.clear()  # Before the garbage collector wakes, and goes through it all.
                if self._growing_sets and not listed:
                    self._tried = set(self.index_set())
                    add_beside(self, "growth", growth(self._growing_sets, self._grow))
            self.warn_if_unlikely(list(self.values()))
            self.gather_helpers()

    def _grow(self, block: Any, *index: Hashable) -> Any:
        """A rule for pyomo.dae to call. Pickles name it."""
        key = index if len(index) > 1 else index[0]
        if key not in self._tried and self.parent_block() is not None:
            self._add(key, _as_rule(self._given[0])(block, key), {})
            self._tried.add(key)
        return Constraint.Skip

    def gather_helpers(self) -> None:
        """Have its helpers on its own block, and no rows left on one that it was moved from."""
        block = self.parent_block()
        if block is not None and not (self._guards and self._guards[0].parent_block() is block):
            self.remove_rows()
            for helper in [*self._guards, self.statements]:
                if helper.parent_block() is not None:
                    helper.parent_block().del_component(helper)
            # The guard comes first, so that a solver meets its message before a RandomParam.
            self._guards = [add_beside(self, "guard", Guard(self))]
            add_beside(self, "statements", self.statements)

    def up_to_date(self) -> ChanceConstraint:
        """Itself, after following any edits to the Constraint that it replaces."""
        if self.replacement is not None:
            self.replacement.follow(self)
        return self

    def remove_rows(self) -> None:
        """Withdraw all its rows. The guard stays, in case a deleted constraint is added again."""
        for member in self.values():
            if member.expansion is not None and not member.is_absorbed():
                member.activate()
        blocks, self.expansion_blocks = self.expansion_blocks, None
        if blocks is not None and blocks.parent_block() is not None:
            blocks.parent_block().del_component(blocks)

    def leave_model(self) -> None:
        """Take it off its block, with its rows and its helpers."""
        self.remove_rows()
        for component in [*self._guards, self.statements, self]:
            if component.parent_block() is not None:
                component.parent_block().del_component(component)

    def watch_from_outside(self) -> None:
        """Guard its rows from the top of the model too, where no Disjunct can hide the guard."""
        if len(self._guards) == 1:
            self._guards.append(add_beside(self, "rows_guard", Guard(self), self.model()))

    def _check_declaration(self) -> None:
        if self._unknown:
            raise ChanceError(
                f"there is no option '{min(self._unknown)}'. The options are expr, rule, p, "
                f"confidence, {', '.join(MATRIX_ARGUMENTS)}, name and doc."
            )
        if self._p_rule is None:
            raise ChanceError("p is missing. Give the probability of holding, such as p=0.95.")
        if self._usual_confidence is not None:
            self._usual_confidence = limits.confidence(self._usual_confidence)
        if len(self._given) + bool(self._matrices) > 1:
            raise ChanceError(
                "give only one of expr, rule and the matrix form. With expr or rule, the "
                "distribution belongs to the RandomParam."
            )
        single = self._matrices or (self._given and _as_rule(self._given[0]).constant())
        if single and self.is_indexed():
            raise ChanceError("it is indexed, but has a single inequality. Give rule= instead.")

    def _p_at(self, index: Hashable) -> Any:
        p = self._p_rule
        if callable(p) and not hasattr(p, "is_expression_type") and not hasattr(p, "ctype"):
            p = Initializer(p)(self.parent_block(), index)
        elif hasattr(p, "keys") and (not hasattr(p, "is_indexed") or p.is_indexed()):
            try:
                p = p[index]
            except (KeyError, ValueError):
                raise ChanceError(f"p has no entry for the index {index!r}. Add one.") from None
        return stored_probability(p)

    def usual_p(self, index: Hashable) -> Any:
        """The ``p`` that a new entry would get; None if there is none for it."""
        try:
            return self._p_at(index)
        except ChanceError:
            return None

    def add_generated(self, index: Hashable, p: Any, confidence: Any) -> ChanceConstraintData:
        """An entry that awaits its form from ``make_chance``."""
        member = ChanceConstraintData(self) if self.is_indexed() else self
        if self.is_indexed() and index not in self.index_set():
            self.index_set().add(index)
        private.store(self, index, member)
        member._p, member._confidence = p, confidence
        private.mark_active(self)
        return member

    def _add(self, index: Hashable, expr: Any, memory: dict) -> None:
        if expr is Constraint.Skip:
            return
        member = ChanceConstraintData(self) if self.is_indexed() else self
        private.store(self, index, member)
        try:
            with blaming(member):
                member._p = self._p_at(index)
            member._confidence = self._usual_confidence
            member.take(expr, memory)
        except BaseException:
            private.Container.__delitem__(self, index)
            raise
        member.activate()

    def __setitem__(self, index: Hashable, expr: Any) -> None:
        if self.is_indexed() and index not in self.index_set():
            raise KeyError(f"Index {index!r} is not valid for {self.title_of(self.name)}")
        if index not in self:
            self._add(index, expr, {})
        elif expr is Constraint.Skip:
            del self[index]
        else:
            self[index].set_value(expr)

    def __delitem__(self, index: Hashable) -> None:
        self[index].deactivate()
        self[index].retract()
        private.Container.__delitem__(self, index)

    def warn_if_unlikely(self, members: list[ChanceConstraintData]) -> None:
        for member in members:
            if member.p < 0.5:
                warn(f"{member.title}: {unlikely(member.p)}")
                return

    def objection(self) -> str | None:
        """Why a solver must not take the model yet, if it must not."""
        if self.parent_block() is None:
            return None
        try:
            self.up_to_date()
        except ChanceError as error:
            return str(error)
        lend_duals(self)
        for member in self.values():
            if member.active and self.active and _is_in_force(member):
                return f"{member.title} is not transformed: {INSTRUCTION}."
            objection = member.expansion and (
                member.expansion.objection() or member.expansion.undefined()
            )
            if objection and _is_in_force(member):
                return objection
        expansions = (x.expansion for x in self.values() if x.expansion)
        for expansion in {id(each._fitted_data): each for each in expansions}.values():
            expansion.warn_if_outdated()
        return None

    def settle(self) -> None:
        """Switch the whole component off once no entry is active, as writers expect."""
        if not any(member.active for member in self.values()):
            private.mark_inactive(self)

    def new_block(self) -> Any:
        if self.expansion_blocks is None:
            self.expansion_blocks = add_beside(self, "expansion", Block(counting_numbers()))
            self._block_count = 0
        self._block_count += 1
        return self.expansion_blocks[self._block_count - 1]

    def table(self) -> tuple[list[str], Callable[[Any], list[Any]]]:
        return ["p", "Holds", "Inequality", "Distribution", "Expansion", "Active"], printed_cells


@stored_as("scalar ChanceConstraint")
class ScalarChanceConstraint(ChanceConstraintData, ChanceConstraint):
    """A single chance constraint."""

    def __init__(self, *sets: Any, **kwargs: Any) -> None:
        ChanceConstraintData.__init__(self, component=self)
        ChanceConstraint.__init__(self, *sets, **kwargs)

    def set_value(self, expr: Any) -> None:
        if len(self):
            super().set_value(expr)
        else:
            self._add(None, expr, {})


@stored_as("indexed ChanceConstraint")
class IndexedChanceConstraint(ChanceConstraint):
    """Chance constraints by index, each of which holds by itself."""

    def add(self, index: Hashable, expr: Any) -> None:
        """Add a constraint at ``index``."""
        self[index] = expr

    @property
    def p(self) -> dict[Hashable, float]:
        """The probability at each index. Assign a number, or a dict by index, to change them."""
        return read_only({index: member.p for index, member in self.items()})

    @p.setter
    def p(self, p: Any) -> None:
        previous, self._p_rule = self._p_rule, p
        try:
            with blaming(self.title_of(self.name)):
                levels = [self._p_at(index) for index in self]
        except ChanceError:
            self._p_rule = previous
            raise
        for member, level in zip(self.values(), levels):
            member.p = level

    @property
    def confidence(self) -> float | None:
        """The confidence that was given for all indices. Assign to it to change them all."""
        return self._usual_confidence

    @confidence.setter
    def confidence(self, confidence: float | None) -> None:
        for member in self.values():
            member.confidence = confidence
        self._usual_confidence = confidence

    @property
    def distribution(self) -> dict[Hashable, Any]:
        """The distribution at each index. To change it, assign to that of the RandomParam."""
        return read_only({index: member.distribution for index, member in self.items()})


def _is_in_force(member: ChanceConstraintData) -> bool:
    """False inside a Disjunct that is switched off, unless GDP copied its rows before that."""
    block = member.parent_block()
    while block is not None and (block.active or block.ctype is not Disjunct):
        block = block.parent_block()
    return block is None or member.is_absorbed()


def unlikely(p: float) -> str:
    """The warning for a ``p`` below one half."""
    return (
        f"p={p:g} is the probability of holding, not of failing. For a risk of {p:g}, write "
        f"p={1 - p:g}."
    )


def _as_rule(given: Any) -> Any:
    if isinstance(given, dict) or (callable(given) and not hasattr(given, "is_expression_type")):
        return Initializer(given)
    return ConstantInitializer(given)


private.exempt_from_unit_checks(ChanceConstraint)
