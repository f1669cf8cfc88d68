"""``expected`` and ``cvar``."""

from __future__ import annotations

from typing import Any

from pyomo.core import value
from pyomo.core.expr.numvalue import native_types

from .. import limits
from ..errors import ChanceError, blaming, warn
from . import lookup
from .chance.chance_data import stored_probability
from .convert.refilling import mean_under
from .forms.nodes import is_mean, nodes_of
from .random.mean_term import marked_mean, term_of


def expected(expr: Any) -> Any:
    """The mean of a random expression, for objectives and constraints of any kind.

    It follows later changes to distributions, and is also the mean over the Params and recourse
    Vars of ``make_chance``, called before or after. A mean that does not exist is an error.

    With a Var inside :func:`maximum`, :func:`minimum` or ``abs``, the model needs the chance solver
    or a transformation, and the term must stand on the side where it is convex.
    """
    with blaming("expected()"):
        return _marked("expected(load)", expr, None)


def cvar(expr: Any, p: Any) -> Any:
    """The mean of the highest 1 - ``p`` of the outcomes: the conditional value at risk.

    An outcome on the edge of that share counts in part. It may be minimised, or limited from above,
    by the chance solver or after a transformation. For the lowest outcomes, write ``-cvar(-gain,
    p)``. In all else it is like :func:`expected`.

    Args:
        expr: A random expression.
        p: A number or a Param, such as 0.95 for the highest 5%.
    """
    with blaming("cvar()"):
        level = limits.probability(value(p := stored_probability(p)))
        if level < 0.5:
            warn(
                f"cvar(): p={level:g} asks for the mean of the highest {1 - level:.0%} of the "
                f"outcomes. For the highest {level:.0%}, write p={1 - level:g}."
            )
        return _marked("cvar(loss, 0.95)", expr, p)


def _marked(example: str, expr: Any, p: Any) -> Any:
    if type(expr) in native_types:
        return expr
    if not getattr(expr, "is_numeric_type", bool)():
        raise ChanceError(f"it takes an expression. Write {example} <= limit.")
    mean = marked_mean(expr, p)
    term = term_of(mean) if is_mean(mean) else None
    for declaration in lookup.declarations_around(nodes_of(expr)) if term else ():
        generated = declaration.generated
        if declaration.decides_afresh(expr):
            form = declaration.derivation.reported_mean(mean)
        else:
            form = mean_under(mean, declaration.twins, generated.rules, generated.guard)
        if term is not None and form is not None:
            term.refill(generated.guard, form)
    return mean
