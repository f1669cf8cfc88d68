"""``expected``."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numvalue import native_types

from ..errors import ChanceError, blaming
from . import lookup
from .convert.refilling import mean_under
from .forms.nodes import is_mean, nodes_of
from .random.mean_term import marked_mean, term_of


def expected(expr: Any) -> Any:
    """The mean of a random expression, for objectives and constraints of any kind.

    It follows later changes to distributions, and is also the mean over the Params and recourse
    Vars of ``make_chance``, called before or after. A mean that does not exist is an error.
    """
    if type(expr) in native_types:
        return expr
    with blaming("expected()"):
        if not getattr(expr, "is_numeric_type", bool)():
            raise ChanceError("it takes an expression. Write expected(load) <= limit.")
        mean = marked_mean(expr)
        term = term_of(mean) if is_mean(mean) else None
        for declaration in lookup.declarations_around(nodes_of(expr)) if term else ():
            generated = declaration.generated
            form = mean_under(mean, declaration.twins, generated.rules, generated.guard)
            if term is not None and form is not None:
                term.refill(generated.guard, form)
    return mean
