"""Whether the equalities of a whole model hold in every outcome, at the present values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..components import lookup
from ..components.chance.always import Balance
from ..errors import blaming
from .report import ReportRow

#: The share of its terms by which a row may be missed: ten times a solver's usual tolerance.
RESIDUAL = 1e-5


def equality_rows(block: Any, tolerance: float | None) -> list[ReportRow]:
    """Each holds with probability one, or else counts as never holding."""
    declarations = lookup.declarations(block.model())
    return [_row(x, tolerance) for each in declarations for x in balances_in_force(each, block)]


def balances_in_force(declaration: Any, block: Any) -> Iterator[Balance]:
    for always in declaration.generated.always.values():
        if lookup.is_inside(always, block) and lookup.is_switched_on(always.parent_block()):
            yield from filter(_is_asked_for, always.balances)


def _is_asked_for(balance: Balance) -> bool:
    disjuncts = lookup.enclosing_disjuncts(balance.original)
    is_absorbed = any(getattr(x, "transformation_block", None) is not None for x in disjuncts)
    return (balance.is_on or is_absorbed) and lookup.is_selected(balance.original)


def _row(balance: Balance, tolerance: float | None) -> ReportRow:
    with blaming(lookup.Titled(balance.original)):
        rows, sizes = balance.form.evaluated()
    allowed = RESIDUAL * (1 + sizes) if tolerance is None else tolerance + 1e-12 * sizes
    holds = bool((np.abs(rows) <= allowed).all())
    share, name = float(holds), balance.original.name
    return ReportRow(name, 1.0, share, share, share, "equality", False, False, holds, None, rows)
