"""Whether the mean of a function of random quantities exists, and where its weight lies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array
from ..numerics.intervals import Interval, enclosure
from ..numerics.terms import Term, evaluate, places_in
from .atoms import Atoms
from .extremes import NEGLIGIBLE
from .law import Law
from .product import independent

_RISKS = 10.0 ** -np.arange(1, 300, 0.5)
# Tables reach about this far into a tail, and draws this far.
_TABLE_REACH, _SAMPLE_REACH = 1e-11, 1e-6
# What lies beyond a table may be this share of a mean, and what lies beyond draws this share.
_LEFT_OUT, _NOTABLE = 2e-3, 0.1
# A function of one quantity is bounded on this many pieces of each range.
_PIECES = 256


def has_mean(inputs: Sequence[Law], term: Term) -> bool:
    """Whether its mean is shown to exist, and to lie within the reach of a table."""
    reach = max(_TABLE_REACH, *(x.remote_mass for x in inputs if isinstance(x, Atoms)), 0)
    return any(share <= _LEFT_OUT for share in _shares_beyond(inputs, term, reach))


def eludes_draws(inputs: Sequence[Law], term: Term) -> bool:
    """Whether much of its mean may lie in outcomes that are too rare for a sample to show."""
    return list(_shares_beyond(inputs, term, _SAMPLE_REACH))[-1] > _NOTABLE


def _shares_beyond(inputs: Sequence[Law], term: Term, reach: float) -> Iterator[float]:
    """About how much of a mean comes from outcomes rarer than ``reach``, ever more closely.

    In nested boxes that leave out ever less probability, interval arithmetic bounds the function.
    Those bounds times that probability bound the mean, however the quantities depend on each other.
    """
    tails = [each.select([k]).tail_bounds(_RISKS) for each in inputs for k in range(each.dimension)]
    yield _share_beyond(inputs, term, tails, reach)
    if (named := _with_sums_named(term, independent(inputs), tails)) != term:
        yield _share_beyond(inputs, named, tails, reach)


def _share_beyond(inputs: Sequence[Law], term: Term, tails: list[Array], reach: float) -> float:
    low, high = np.transpose(tails, (1, 2, 0))
    count = int((~np.isnan(low) & ~np.isnan(high)).all(axis=1).cumprod().sum())
    if not count:
        return 0.0  # Only draws can tell.
    low, high = low[:count], high[:count]
    least, most = (
        _on_pieces(inputs[0], term, low, high) if len(tails) == 1 else enclosure(term, low, high)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.nan_to_num(least[0] / 2 + most[0] / 2)
        shares = np.maximum(most - centre, centre - least) * _RISKS[:count]
    shares = shares[: int(np.isfinite(shares).cumprod().sum())]
    if len(shares) < count and _RISKS[len(shares)] > NEGLIGIBLE:
        return np.inf
    beyond = shares[_RISKS[: len(shares)] < reach].sum()
    return float(max(beyond, shares[-1]) / (shares.sum() or 1))


def _on_pieces(law: Law, term: Term, low: Array, high: Array) -> Interval:
    """For one quantity. Narrow pieces keep the bounds tight where it occurs twice."""
    edges = np.r_[low[::-1, 0], high[:, 0]]
    cuts = np.linspace(edges[:-1], edges[1:], _PIECES + 1)
    starts, stops = cuts[:-1].reshape(-1, 1), cuts[1:].reshape(-1, 1)
    least, most = (x.reshape(_PIECES, -1) for x in enclosure(term, starts, stops))
    if isinstance(law, Atoms) and not law.remote_mass:  # Nothing lies between its points.
        points = law.points[:, 0]
        is_listed = (edges[:-1] >= points.min()) & (edges[1:] <= points.max())
        values = evaluate(term, law.points)
        for k in np.flatnonzero(is_listed).tolist():
            inside = values[(points >= edges[k]) & (points <= edges[k + 1])]
            least[:, k], most[:, k] = inside.min(initial=np.inf), inside.max(initial=-np.inf)
    middle, least, most = len(low) - 1, least.min(axis=0), most.max(axis=0)
    return (
        np.minimum.accumulate(np.minimum(least[middle::-1], least[middle:])),
        np.maximum.accumulate(np.maximum(most[middle::-1], most[middle:])),
    )


def _with_sums_named(term: Term, law: Law, tails: list[Array]) -> Term:
    """Each weighted sum as a quantity of its own, whose tails are added to the list.

    They are far thinner than those of its terms put together.
    """
    if term[0] in ("quantity", "number"):
        return term
    if len(set(places_in(term))) > 1 and _is_affine(term) and not law.is_sampled:
        corners = evaluate(term, np.vstack([np.zeros(law.dimension), np.eye(law.dimension)]))
        summed = law.project((corners[1:] - corners[0])[None], np.zeros(law.dimension))
        own = summed.tail_bounds(_RISKS) + corners[0]
        own[:, law.least_risk >= _RISKS] = np.nan
        low, high = enclosure(term, *np.transpose(tails[: law.dimension], (1, 2, 0)))
        tails.append(np.array([np.maximum(own[0], low), np.minimum(own[1], high)]))
        return "quantity", len(tails) - 1
    return term[0], *(_with_sums_named(each, law, tails) for each in term[1:])


def _is_affine(term: Term) -> bool:
    if term[0] == "product":
        varying = [each for each in term[1:] if each[0] != "number"]
        return len(varying) <= 1 and all(map(_is_affine, varying))
    return term[0] in ("quantity", "number") or (
        term[0] == "sum" and all(map(_is_affine, term[1:]))
    )
