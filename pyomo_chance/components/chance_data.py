"""One chance constraint: its form, its probability and its rows."""

from __future__ import annotations

import inspect
from typing import Any

from pyomo.core import value

from .. import limits
from ..arrays import Array
from ..distributions.convert import describe
from ..distributions.product import independent
from ..errors import ChanceError, blaming
from . import pyomo_private as private
from .expansion import Expansion
from .form import Form
from .matrix_form import Bilinear, to_matrices
from .read_only import read_only
from .reader import read, sides
from .substitution import Substitution


class ChanceConstraintData(private.Member):
    """One chance constraint: a scalar one, or an entry of an indexed one."""

    __slots__ = ("_expansion", "_expr", "_form", "_origin", "_p", "_sides")

    def __init__(self, component: Any = None) -> None:
        private.Member.__init__(self, component)
        self._expansion: Expansion | None = None
        self._expr: Any = None
        self._sides: Any = None
        self._origin: Any = None
        self._p: Any = None
        self._form: Form | None = None

    @property
    def title(self) -> str:
        return self.parent_component().title_of(self.name)

    @property
    def form(self) -> Form:
        if self._form is None:
            raise ChanceError(f"{self.title} is empty. Give it expr= or rule=.")
        form = self._form
        # A named Expression that was left whole may since have been given a random quantity.
        is_refilled = form.closed and any(named.expr is not was for named, was in form.closed)
        if not form.is_current or (is_refilled and self._expansion is None):
            self._read(self._origin, {})
        return self._form

    def _read(self, given: Any, memory: dict) -> None:
        with blaming(self):
            expr, copied = given.applied() if isinstance(given, Substitution) else (given, [])
            pairs = sides(expr)
            form = read(pairs, memory)
            form.named = [*form.named, *copied]
            self._form, self._sides, self._expr, self._origin = form, pairs, expr, given

    @property
    def expr(self) -> Any:
        """The inequality as it was given, or the list of them. None in the matrix form."""
        return self._expr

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
            return limits.probability(value(self._p))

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
            if self._sides is not None:
                raise ChanceError("its distribution belongs to its RandomParams. Assign it there.")
            source = self.form.quantities[0][0]
            form = self.form
            self._form = Form(
                form.features, [(source.like(given), range(source.size))], form.inequalities
            )
        self._outdate_rows()

    @property
    def variables(self) -> list[Any]:
        """The decisions u, in the order of ``alpha`` and of the rows of ``theta``."""
        return list(self.form.variables)

    def _bilinear(self) -> Bilinear:
        with blaming(self):
            return to_matrices(self.form)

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
        self._take(expr, {})

    def _take(self, expr: Any, memory: dict) -> None:
        self.check_rows_can_change()
        self._read(list(expr) if inspect.isgenerator(expr) else expr, memory)
        self._outdate_rows()

    def _outdate_rows(self) -> None:
        """After an edit, a transformed constraint awaits transformation again."""
        if self._expansion is not None:
            self.activate()

    def activate(self) -> None:
        """Enforce the constraint again. It then awaits transformation."""
        self._withdraw()
        super().activate()

    def deactivate(self) -> None:
        """Stop enforcing the constraint, and remove any rows written for it."""
        self._withdraw()
        super().deactivate()

    def check_rows_can_change(self) -> None:
        if self._expansion is not None and self.is_absorbed():
            raise ChanceError(
                f"{self.title}: its rows have been copied by a GDP transformation and cannot be "
                "replaced. Make the change on a copy of the model from before that step."
            )

    def is_absorbed(self) -> bool:
        block = self.parent_block()
        while block is not None and getattr(block, "transformation_block", None) is None:
            block = block.parent_block()
        return block is not None

    def _withdraw(self) -> None:
        if self._expansion is not None:
            self.check_rows_can_change()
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
        return limits.probability(p)
    if p.is_potentially_variable() and not p.is_fixed():
        raise ChanceError("p depends on a Var. Give a number or a Param.")
    level = limits.probability(value(p, exception=False))
    return level if p.is_constant() else p


def printed_cells(member: ChanceConstraintData) -> list[Any]:
    """Its row in the table that pprint shows."""
    count = len(member.form.inequalities)
    if member.expr is None:
        parts = (
            str(part.tolist() if hasattr(part, "tolist") else part) for part in member._bilinear()
        )
        shown = ", ".join(f"{name}={_clipped(part)}" for name, part in zip(Bilinear._fields, parts))
    else:
        shown = "  and  ".join(f"{smaller} <= {larger}" for smaller, larger in member._sides)
    expansion = member.expansion
    return [
        member.p,
        f"jointly ({count} rows)" if count > 1 else "individually",
        shown,
        ", ".join(describe(source.given) for source, _ in member.form.quantities),
        expansion and f"{len(expansion.rows)} rows, {expansion.formulation}, {expansion.guarantee}",
        member.active,
    ]


def _clipped(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
