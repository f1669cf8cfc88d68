"""The types of component that the solver knows. It refuses the rest, and never drops one."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.network import Port

from ...components import lookup
from ...components.chance.chance_constraint import ChanceConstraint
from ...errors import ChanceError

_READ = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, ChanceConstraint}
_RESTRICTING_NOTHING = {
    *(pyo.Var, pyo.BooleanVar, pyo.Param, pyo.Expression, pyo.ExternalFunction, pyo.Suffix),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, ContinuousSet, Port, pyo.BuildAction, pyo.BuildCheck),
}
_REMEDIES = {
    "LogicalConstraint": "Apply core.logical_to_linear first.",
    "Complementarity": "Apply an mpec transformation first.",
    "Arc": "Apply network.expand_arcs first.",
    "DerivativeVar": "Apply dae.finite_difference or dae.collocation first.",
    "Integral": "Apply dae.finite_difference or dae.collocation first.",
}


def check_components(model: Any) -> None:
    """Refuse, by name, the first active component that the solver would not enforce."""
    unknown = lookup.active_types(model) - _READ - _RESTRICTING_NOTHING
    for kind in sorted(unknown, key=lambda kind: kind.__name__):
        for component in model.component_data_objects(kind, active=True):
            remedy = _REMEDIES.get(
                kind.__name__, "Transform it into Constraints, or deactivate it."
            )
            raise ChanceError(
                f"'{component.name}' is a {kind.__name__}, which it does not take. {remedy}"
            )
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.local_name == "sosno" and suffix.export_enabled() and len(suffix):
            raise ChanceError(
                f"the Suffix '{suffix.name}' declares ordered sets, which it does not read. "
                "Declare an SOSConstraint instead."
            )
