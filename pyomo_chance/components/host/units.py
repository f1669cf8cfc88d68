"""Units of measure. Rows are plain numbers, so each feature is divided by its own units."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.units_container import UnitsError, units

from ..forms.form import Feature
from ..forms.nodes import nodes_of
from . import pyomo_private as private


def units_of(expr: Any) -> Any:
    """The units of an expression; None if it has none, or no consistent ones."""
    if "pint" not in sys.modules or not any(map(_has_units, nodes_of(expr))):
        return None
    try:
        return units.get_units(expr)
    except (UnitsError, TypeError):
        return None


def _has_units(node: Any) -> bool:
    return private.is_unit(node) or (hasattr(node, "get_units") and node.get_units() is not None)


def without_units(features: Sequence[Feature]) -> Sequence[Feature]:
    """The same features as pure numbers."""
    if "pint" not in sys.modules:
        return features
    inverses = (
        [1 / unit for unit in map(units_of, feature) if unit is not None] for feature in features
    )
    return [(*feature, *inverse) for feature, inverse in zip(features, inverses)]


def with_units(number: Any, like: Any, per: Any = None) -> Any:
    """A pure number in the units of a Var or a Param, over those of another."""
    above, below = (None if each is None else each.get_units() for each in (like, per))
    number = number if above is None else number * above
    return number if below is None else number / below
