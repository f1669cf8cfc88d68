"""Whether the equalities of a whole model hold in every outcome, at the present values."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..components import lookup
from ..components.chance.always import Balance
from ..errors import blaming
from .report import ReportRow

# The share of its terms by which a row may be missed: ten times a solver's usual tolerance.
_RESIDUAL = 1e-5


def equality_rows(block: Any, tolerance: float | None) -> list[ReportRow]:
    """Each holds with probability one, or else counts as never holding."""
    balances = [
        balance
        for declaration in lookup.declarations(block.model())
        for always in declaration.generated.always.values()
        if lookup.is_inside(always, block) and lookup.is_switched_on(always.parent_block())
        for balance in always.balances
    ]
    return [_row(each, tolerance) for each in balances if _is_asked_for(each)]


def _is_asked_for(balance: Balance) -> bool:
    disjuncts = lookup.enclosing_disjuncts(balance.original)
    is_absorbed = any(getattr(x, "transformation_block", None) is not None for x in disjuncts)
    return (balance.is_on or is_absorbed) and lookup.is_selected(balance.original)


def _row(balance: Balance, tolerance: float | None) -> ReportRow:
    with blaming(lookup.Titled(balance.original)):
        rows, sizes = balance.form.evaluated()
    allowed = _RESIDUAL * (1 + sizes) if tolerance is None else tolerance + 1e-12 * sizes
    holds = bool((np.abs(rows) <= allowed).all())
    share, name = float(holds), balance.original.name
    return ReportRow(name, 1.0, share, share, share, "equality", False, False, holds, None, rows)
