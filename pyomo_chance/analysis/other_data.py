"""Other distributions or held-out observations, to judge a plan by in place of the declared."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import value

from ..arrays import Array, row_norms
from ..components.chance.chance_data import ChanceConstraintData
from ..components.convert.data import entries_of, names_components
from ..components.pairs import as_pairs
from ..components.random.random_param import quantities_of
from ..components.random.source import Source
from ..distributions.inputs.around import Around, placing
from ..distributions.laws.law import Law
from ..errors import ChanceError, blaming, warn

# In spreads of the declared error: numbers this near to it may be errors too.
_NEAR = 3


def replacements(sources: Iterable[Source], given: Any) -> dict[int, Source]:
    """The sources to use in place of the declared ones, by the ``id`` of those."""
    declared = list({id(source): source for source in sources}.values())
    if given is None or not declared:
        return {}
    pairs = as_pairs(given) if isinstance(given, (Mapping, list, tuple)) else None
    if not pairs or not all(names_components(key) for key, _ in pairs):
        are_alike = len({id(source.given) for source in declared}) == 1
        if len(declared) > 1 and (not are_alike or any(x.owner_name for x in declared)):
            raise ChanceError(
                "the model has several RandomParams, so say which one this is for, as in "
                "[(model.demand, distribution)]."
            )
        with blaming("the other distribution"):
            return {id(source): _replaced(source, given, False) for source in declared}
    replaced = {}
    for key, distribution in pairs:
        for source in _sources_of(key, declared):
            with blaming(f"the other distribution of '{source.owner_name or key.name}'"):
                replaced[id(source)] = _replaced(source, distribution, key is source.owner)
    return replaced


def _sources_of(key: Any, declared: list[Source]) -> list[Source]:
    """Each ``make_chance`` call has a source of its own for the same data."""
    if isinstance(key, ChanceConstraintData) and key.expr is None:
        return [key.form.quantities[0][0]]
    data = entries_of(key)
    entries, found = list(map(id, data.by_index.values())), []
    for source in (each for each in declared if each.owner is not None):
        if key is source.owner or entries == [id(x.original) for x in quantities_of(source)]:
            found.append(source)
    if not found:
        raise ChanceError(
            f"'{data.name}' is not a RandomParam of these constraints. Give one that is, what "
            "make_chance was given in one pair, or a constraint in matrix form."
        )
    return found


def _replaced(source: Source, given: Any, is_own: bool) -> Source:
    """``given`` is of the data, unless it is an Around or ``is_own`` of the source's quantities."""
    is_converted = source.owner is not None and source.owner.originals is not None
    wanted = source.owner.kind_of_error if is_converted else None
    kind = wanted if is_own else None
    if is_converted and isinstance(given, Around):
        given, kind = given.law, given.kind
    other = source.like(given)
    if kind == wanted:
        return other
    if other.can_move and "relative" in (kind, wanted):
        raise ChanceError(
            f"the radius of Near({other.near}=...) cannot be converted to or from a relative "
            "error. Give it in the way that the model declares it."
        )
    forecasts = np.array([_forecast_of(each.original) for each in quantities_of(source)])
    if kind is None:
        _warn_if_errors(source, other, forecasts)
    ends = np.cumsum([law.dimension for law in other.laws])[:-1]
    pieces = zip(other.laws, np.split(forecasts, ends))
    other.laws = [_restated(law, each, kind, wanted) for law, each in pieces]
    return other


def _forecast_of(entry: Any) -> float:
    forecast = value(entry, exception=False)
    if forecast is None:
        raise ChanceError(f"Around takes '{entry.name}' for the forecast. Give it a value.")
    return float(forecast)


def _restated(law: Law, forecasts: Array, kind: str | None, wanted: str | None) -> Law:
    """The law of one kind of error, or of the data, from that of another."""
    (offsets, scales), (new_offsets, new_scales) = (_map(forecasts, x) for x in (kind, wanted))
    if ((new_scales == 0) & np.any(law.limits, axis=0)).any():
        raise ChanceError(
            "it varies where the forecast is zero, which no relative error can. Make it zero "
            "there, or give Around(errors, relative=True)."
        )
    ratios = np.divide(scales, new_scales, out=np.zeros(len(scales)), where=new_scales != 0)
    origin = np.divide(new_offsets - offsets, scales, out=np.zeros(len(scales)), where=scales != 0)
    return law.project(np.diag(ratios), origin)


def _map(forecasts: Array, kind: str | None) -> tuple[Array, Array]:
    offsets, scales = placing(kind, forecasts)
    return offsets + 0 * forecasts, scales + 0 * forecasts


def _warn_if_errors(declared: Source, other: Source, forecasts: Array) -> None:
    """Errors that were taken for the data would make nearly any plan look safe."""
    errors, given = (np.concatenate([x.frame.centre for x in s.laws]) for s in (declared, other))
    spreads = np.concatenate([row_norms(law.frame.factor) for law in declared.laws])
    offsets, scales = _map(forecasts, declared.owner.kind_of_error)
    is_near_errors = np.abs(given - errors) <= _NEAR * spreads
    is_far_from_data = np.abs(given - offsets - scales * errors) > _NEAR * np.abs(scales) * spreads
    if is_near_errors.all() and is_far_from_data.any():
        warn(
            f"The other distribution of '{declared.owner_name}' is taken for its values, but looks "
            "like its errors. If it is those, give it inside Around."
        )


def is_in_sample(declared: Source, used: Source) -> bool:
    """Whether the source that a plan is judged by has the data that it was made on."""
    if declared is used and len(declared.laws) > 1 and declared.laws[0].from_data:
        return True
    for old, new in zip(declared.laws, used.laws):
        if old.from_data and (old is new or _same_points(old, new)):
            return True
    return False


def _same_points(old: Law, new: Law) -> bool:
    if old.atoms is None or new.atoms is None:
        return False
    first, second = old.atoms.points, new.atoms.points
    return first.shape == second.shape and np.array_equal(np.sort(first, 0), np.sort(second, 0))
