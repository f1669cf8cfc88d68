"""One chance constraint: its form, its probability and its rows."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyomo.core import value
from pyomo.core.expr import InequalityExpression

from ... import limits
from ...arrays import Array
from ...distributions.inputs.convert import describe
from ...distributions.laws.product import independent
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ..forms.branches import read_any, read_with_branches
from ..forms.form import Form, are_unchanged, variables_in
from ..forms.matrix_form import Bilinear, as_expression, to_matrices
from ..forms.sides import Pair, orientation, sides
from ..host import pyomo_private as private
from ..host.read_only import read_only
from ..host.statement import Statement
from .ambiguity import with_margins
from .expansion import Expansion


class Restatement(NamedTuple):
    """Inequalities with the random Params and the rules of ``make_chance`` put in."""

    form: Form
    pairs: Sequence[Pair]
    #: What puts them into the pairs, unless that has been done.
    substitution: Callable[[Any], Any] | None

    def sides(self) -> list[Pair]:
        substitute = self.substitution or (lambda side: side)
        return [(substitute(smaller), substitute(larger)) for smaller, larger in self.pairs]


@stored_as("entry of a ChanceConstraint")
class ChanceConstraintData(private.Member):
    """One chance constraint: a scalar one, or an entry of an indexed one."""

    __slots__ = (
        "_confidence",
        "_converted_by",
        "_expansion",
        "_expr",
        "_form",
        "_margins",
        "_p",
        "_read_from",
        "_restatement",
        "_sides",
        "_statements",
    )

    def __init__(self, component: Any = None) -> None:
        private.Member.__init__(self, component)
        self._expansion: Expansion | None = None
        #: What was given: the expression, and its pairs (smaller, larger).
        self._expr: Any = None
        self._sides: Any = None
        self._p: Any = None
        self._confidence: float | None = None
        self._statements: Sequence[Statement] = ()
        #: The form, and the expressions that the statements held when it was read.
        self._form: Form | None = None
        self._read_from: Sequence[Any] = ()
        #: The ``make_chance`` call that gives it its form, if one does, and what that last gave.
        self._converted_by: Any = None
        self._restatement: Restatement | None = None
        self._margins: tuple[Sequence[Any], Form] | None = None

    def stored_fields(self) -> dict[str, Any]:
        fields = {**super().stored_fields(), "_restatement": None}
        del fields["_margins"]
        if self._sides is not None:  # Only in the matrix form are the numbers what was declared.
            fields.update(_form=None, _read_from=())
        return fields

    @property
    def title(self) -> str:
        return self.parent_component().title_of(self.name)

    @property
    def is_generated(self) -> bool:
        """Whether it has no inequality but the one that ``make_chance`` derives for it."""
        return not self._statements

    def restate(self, declaration: Any, restatement: Restatement | None) -> None:
        self._converted_by, self._restatement = declaration, restatement

    def _restated(self) -> Restatement | None:
        if self._restatement is None and self._converted_by is not None:
            self._converted_by.follow()
        return self._restatement

    @property
    def form(self) -> Form:
        """What is enforced."""
        restatement = self._restatement or self._restated()
        form = self.own_form if restatement is None else restatement.form
        for source, _ in form.quantities:
            if source.near == "shift":
                return self._with_margins(form)
        return form

    @property
    def latest_form(self) -> Form | None:
        """The same as far as it is known without following edits, which may change the model."""
        if self._restatement is not None:
            return self._restatement.form
        if self._expansion is not None:
            return self._expansion._form
        return None if self.is_generated else self.own_form

    def _with_margins(self, form: Form) -> Form:
        """The same object for as long as it says the same, since its features count by identity."""
        inputs = [form, *(source.radii for source, _ in form.quantities)]
        known, found = self._margins or ((), form)
        if len(known) != len(inputs) or not all(map(operator.is_, known, inputs)):
            with blaming(self):
                found = with_margins(form)
            self._margins = inputs, found
        return found

    @property
    def own_form(self) -> Form:
        """That of the inequality which it was given."""
        if self._form is None and self._sides is not None:
            self._read_after_opening()
        if self._form is None:
            raise ChanceError(f"{self.title} is empty. Give it expr= or rule=.")
        form = self._form
        # A named Expression that was left whole may since have been given a random quantity.
        is_refilled = form.closed and not are_unchanged(form.closed)
        is_stale = not form.is_current or (is_refilled and self._expansion is None)
        if is_stale and form.is_branched and not self.is_rewritten:
            self._read_again({})
        elif is_stale or not self._statements_hold(self._read_from):
            with blaming(self):
                self._form = self._read(self._stated_sides())
            self._read_from = [statement.expr for statement in self._statements]
        return self._form

    def _read(self, pairs: Sequence[Pair], memory: dict | None = None) -> Form:
        return read_any(pairs, memory)

    def _read_after_opening(self) -> None:
        """All entries in force are read at once, since they may share named Expressions."""
        memory: dict = {}
        others = (x for x in self.parent_component().values() if x.active or x.expansion)
        for member in (self, *others):
            if member._form is None and member._sides is not None:
                member._read_again(memory)

    def _read_again(self, memory: dict) -> None:
        with blaming(self):
            if self.is_rewritten:
                self._form = self._read(self._stated_sides(), memory)
                self._read_from = [statement.expr for statement in self._statements]
            else:
                self._sides, form = read_with_branches(sides(self._expr), memory)
                self._state(self._sides, form)

    def _statements_hold(self, expressions: Sequence[Any]) -> bool:
        for statement, expr in zip(self._statements, expressions):  # noqa: SIM110 (this is hot)
            if statement.expr is not expr:
                return False
        return True

    def _stated_sides(self) -> list[tuple[Any, Any]]:
        return [pair for statement in self._statements for pair in sides(statement.expr)]

    def given_sides(self) -> list[Pair]:
        is_as_given = self._expr is not None and not self.is_rewritten
        return sides(self._expr) if is_as_given else self._stated_sides()

    def sides_in_force(self) -> list[Pair]:
        """A pair for each inequality of its form."""
        if (restatement := self._restated()) is not None:
            return restatement.sides()
        return self._sides if self._sides and not self.is_rewritten else self._stated_sides()

    @property
    def is_rewritten(self) -> bool:
        """Whether another transformation has changed the inequalities that were given."""
        return any(statement.is_rewritten for statement in self._statements)

    @property
    def has_foreign_variables(self) -> bool:
        """Whether another transformation has put Vars into them."""
        given = variables_in((statement.given,) for statement in self._statements)
        return not set(map(id, self.own_form.variables)) <= set(map(id, given))

    @property
    def orientations(self) -> list[int]:
        """For each inequality, the sign with which Pyomo would report its dual."""
        restatement = self._restated()
        pairs = self._sides if restatement is None else restatement.pairs
        return [orientation(*pair) for pair in pairs or [(0, 0)]]

    @property
    def expr(self) -> Any:
        """The inequality as it was given, or the list of them. None in the matrix form.

        After another transformation has rewritten it, this is the rewritten one.
        """
        if self.is_generated and self._restated() is not None:
            stated = [InequalityExpression(pair, False) for pair in self.sides_in_force()]
        elif self.is_rewritten:
            stated = [statement.expr for statement in self._statements]
        else:
            return self._expr
        return stated if len(stated) > 1 else stated[0]

    @property
    def is_joint(self) -> bool:
        """Whether several inequalities must hold together."""
        return len(self.form.inequalities) > 1

    @property
    def expansion(self) -> Expansion | None:
        """What the transformation wrote, or None before it is applied."""
        return self._expansion

    @property
    def p(self) -> float:
        """The probability of holding. Assigning to it withdraws the rows of the old one."""
        if type(self._p) is float:
            return self._p
        with blaming(self):
            return limits.probability(value(self._p), or_one=True)

    @p.setter
    def p(self, p: Any) -> None:
        self.set_probability(p)
        self.parent_component().warn_if_unlikely([self])

    def set_probability(self, p: Any) -> None:
        with blaming(self):
            p = stored_probability(p)
        self.check_rows_can_change()
        self._p = p
        self._outdate_rows()

    @property
    def confidence(self) -> float | None:
        """The share of data sets for which the answer keeps ``p``; None for an in-sample one."""
        return self._confidence

    @confidence.setter
    def confidence(self, confidence: float | None) -> None:
        with blaming(self):
            confidence = None if confidence is None else limits.confidence(confidence)
        self.check_rows_can_change()
        self._confidence = confidence
        self._outdate_rows()

    @property
    def p_is_mutable(self) -> bool:
        return type(self._p) is not float

    @property
    def distribution(self) -> Any:
        """The distribution of ξ: as it was given, or the joint one of several RandomParams."""
        sources = [source for source, _ in self.form.quantities]
        if len(sources) == 1:
            return read_only(sources[0].given)
        return independent([law for source in sources for law in source.laws])

    @distribution.setter
    def distribution(self, given: Any) -> None:
        self.check_rows_can_change()
        with blaming(self):
            if self._sides is not None or self.is_generated:
                raise ChanceError("its distribution belongs to its RandomParams. Assign it there.")
            form = self.own_form
            source = form.quantities[0][0].like(given)
            if self.is_rewritten:
                form.quantities[0][0].check_unshared()
                form.quantities[0][0].adopt(source)
            else:
                quantities = [(source, range(source.size))]
                self.take_form(Form(form.features, quantities, form.inequalities))
        self._outdate_rows()

    @property
    def variables(self) -> list[Any]:
        """The decisions u, in the order of ``alpha`` and of the rows of ``theta``."""
        return list(self.form.variables)

    def _bilinear(self) -> Bilinear:
        with blaming(self):
            if self.form.is_by_outcome:
                raise ChanceError("it is not bilinear, so it has no alpha, beta, theta or gamma.")
            return to_matrices(self.form.as_written)

    @property
    def alpha(self) -> Array:
        """α in αᵀu + βᵀξ + uᵀΘξ + γ ≤ 0, at the present values of the Params."""
        return self._bilinear().alpha

    @property
    def beta(self) -> Array:
        """β, with one entry for every index of each RandomParam used."""
        return self._bilinear().beta

    @property
    def theta(self) -> Array:
        """Θ, with one row a variable and one column a random quantity."""
        return self._bilinear().theta

    @property
    def gamma(self) -> Any:
        """γ. For a joint constraint, all four have a leading axis with one entry an inequality."""
        return self._bilinear().gamma

    def set_value(self, expr: Any) -> None:
        """Replace the inequality."""
        self.take(expr, {})

    def take(self, expr: Any, memory: dict) -> None:
        """Replace the inequality. Calls that share a ``memory`` share their reading."""
        self.check_rows_can_change()
        expr = list(expr) if inspect.isgenerator(expr) else expr
        with blaming(self):
            pairs, form = read_with_branches(sides(expr), memory)
        self._expr, self._sides, self._restatement = expr, pairs, None
        self._state(pairs, form)
        self._outdate_rows()

    def take_form(self, form: Form) -> None:
        """Replace the inequality by one that was given as matrices."""
        self._restatement = None
        self._state([(as_expression(form), 0)], form)

    def _state(self, pairs: Sequence[tuple[Any, Any]], form: Form) -> None:
        self.retract()
        statements = self.parent_component().statements
        self._statements = [statements.state(self, *pair) for pair in pairs]
        self._form, self._read_from = form, [statement.expr for statement in self._statements]

    def retract(self) -> None:
        """Take its inequalities out of the model."""
        statements, self._statements = self._statements, ()
        for statement in statements:
            del statement.parent_component()[statement.index()]

    def _outdate_rows(self) -> None:
        """After an edit, a transformed constraint awaits transformation again."""
        if self._expansion is not None:
            self.activate()

    def activate(self) -> None:
        """Enforce the constraint again. It then awaits transformation."""
        self.check_rows_can_change()
        super().activate()  # First, so that it is never without both its rows and its guard.
        self._withdraw()

    def deactivate(self) -> None:
        """Stop enforcing the constraint, and remove any rows written for it."""
        self._withdraw()
        super().deactivate()

    def check_rows_can_change(self) -> None:
        """Refuse to set its rows aside once another transformation has built on them."""
        if self._expansion is None:
            return
        self._check_not_absorbed()
        if self._expansion.has_foreign_variables():
            raise ChanceError(
                f"{self.title}: another transformation has substituted variables in its linear "
                "constraints, so they cannot be replaced or ignored. Apply that transformation "
                "first, or solve them with an ordinary solver."
            )

    def _check_not_absorbed(self) -> None:
        if self.is_absorbed():
            raise ChanceError(
                f"{self.title}: its linear constraints have been copied by a GDP transformation "
                "and cannot be replaced. Make the change on a copy of the model from before that "
                "step."
            )

    def is_absorbed(self) -> bool:
        block = self.parent_block()
        while block is not None and getattr(block, "transformation_block", None) is None:
            block = block.parent_block()
        return block is not None

    def _withdraw(self) -> None:
        if self._expansion is not None:
            self._check_not_absorbed()
            block, self._expansion = self._expansion.block, None
            del block.parent_component()[block.index()]

    def begin_expansion(self, transformation: str, pinned: bool) -> Expansion:
        """Hand the constraint over to a new, empty block of rows."""
        self.parent_component().gather_helpers()
        self.deactivate()
        block = self.parent_component().new_block()
        self._expansion = Expansion(self, block, transformation, pinned)
        return self._expansion


def stored_probability(p: Any) -> Any:
    """A float, or the Pyomo object itself if its value may change."""
    if not hasattr(p, "is_potentially_variable"):
        return limits.probability(p, or_one=True)
    if p.is_potentially_variable() and not p.is_fixed():
        raise ChanceError("p depends on a Var. Give a number or a Param.")
    level = limits.probability(value(p, exception=False), or_one=True)
    return level if p.is_constant() else p


def printed_cells(member: ChanceConstraintData) -> list[Any]:
    """Its row in the table that pprint shows."""
    if member.is_generated and member._restated() is None:  # Its Block is switched off.
        return [member.p, None, None, None, None, member.active]
    count = len(member.form.inequalities)
    if member._sides is None and not member.is_generated:
        parts = (
            str(part.tolist() if hasattr(part, "tolist") else part) for part in member._bilinear()
        )
        shown = ", ".join(f"{name}={_clipped(part)}" for name, part in zip(Bilinear._fields, parts))
    else:
        shown = "  and  ".join(f"{small} <= {large}" for small, large in member.sides_in_force())
    expansion = member.expansion
    return [
        member.p,
        f"jointly ({count} inequalities)" if count > 1 else "individually",
        shown,
        ", ".join(describe(source.given) for source, _ in member.form.quantities),
        expansion
        and f"{len(expansion.rows)} constraints, {expansion.formulation}, {expansion.guarantee}",
        member.active,
    ]


def _clipped(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
