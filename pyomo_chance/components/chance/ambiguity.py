"""What ``Near`` makes of a constraint: a higher level, a worse law, or margins in its form.

Each function takes the sources that stand in for the declared ones, by the ``id`` of those.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...distributions.laws.atoms import drawn
from ...distributions.laws.law import Law, default_sample_size
from ...distributions.laws.wasserstein import Wasserstein
from ...errors import ChanceError
from ..forms.form import Entries, Feature, Form, feature_expression
from ..host.units import without_units
from ..random.source import Source

Replaced = Mapping[int, Source] | None

_FAILING_DRAWS = 40_000


def _sets(form: Form, kind: str, replaced: Replaced) -> Iterator[tuple[Source, Array, Array]]:
    """Each source with a set of this kind, the places of its quantities in ξ, and their radii."""
    first = 0
    for declared, positions in form.quantities:
        source = replaced.get(id(declared), declared) if replaced else declared
        if source.near == kind and source.radii is not None:
            if kind != "kl" and form.terms is not None:
                raise ChanceError(
                    f"Near({kind}=...) of {_name(source)} cannot be combined with a function of "
                    "random quantities. Use kl=, or declare the function's value as the quantity."
                )
            yield source, first + np.arange(len(positions)), source.radii[list(positions)]
        first += len(positions)


def _name(source: Source) -> str:
    return f"'{source.owner_name or 'ξ'}'"


def is_ambiguous(form: Form, replaced: Replaced = None) -> bool:
    return any((replaced or {}).get(id(source), source).near for source, _ in form.quantities)


def divergence_of(form: Form, replaced: Replaced = None) -> float:
    """The divergences of independent quantities add up."""
    return float(sum(radii[0] for _, _, radii in _sets(form, "kl", replaced)))


def worst_law(form: Form, p: float, replaced: Replaced = None, seed: int = 0) -> Law:
    """The nominal law, unless there is a Wasserstein ball around it."""
    nominal, sets = form.law(replaced), list(_sets(form, "wasserstein", replaced))
    if not sets:
        return nominal
    is_joint, other = len(form.inequalities) > 1, None
    if nominal.is_worst_case:
        other = "Moments. Give a distribution for the centre"
    elif divergence_of(form, replaced):
        other = "Near(kl=...) in one constraint. Give both the same kind of radius"
    elif is_joint and len(sets) > 1:
        other = f"that of {_name(sets[1][0])} in a joint constraint. Make them one RandomParam"
    elif p == 1:
        other = "p=1, since it can move some outcomes past any limit. Lower p"
    if other:
        raise ChanceError(
            f"Near(wasserstein=...) of {_name(sets[0][0])} cannot be combined with {other}."
        )
    is_exact = nominal.continuous and not nominal.is_sampled and not is_joint
    size = 0 if is_exact or nominal.atoms else default_sample_size(nominal, p, _FAILING_DRAWS)
    balls = [(places, float(radii[0])) for _, places, radii in sets]

    def built() -> Law:
        return Wasserstein(drawn(nominal, size, seed) if size else nominal, balls, size)

    return nominal.remember((size, seed, *((x.tobytes(), r) for x, r in balls)), built)


def with_margins(form: Form, replaced: Replaced = None) -> Form:
    """Each inequality gains Σ shift × |coefficient|, with a feature for each of those sizes."""
    shifts = np.zeros(form.size + 1)
    for _, places, radii in _sets(form, "shift", replaced):
        shifts[places + 1] = radii
    if not shifts.any() or form.is_by_outcome:  # Its law refuses Near.
        return form
    features, known, inequalities = list(form.features), dict[tuple, int](), []
    plain = without_units(form.features)
    for entries in form.inequalities:
        coefficients, margins = defaultdict(list), defaultdict[int, float](float)
        for row, column, number in zip(*(each.tolist() for each in entries)):
            if shifts[column] and number:
                coefficients[column].append((row, number))
        for column, terms in coefficients.items():
            # Coefficients that are multiples of each other share a feature.
            key = tuple((row, number / terms[0][1]) for row, number in terms)
            if key not in known and key != ((0, 1.0),):
                known[key] = len(features)
                features.append(_size_of([(plain[row], number) for row, number in key]))
            margins[known.get(key, 0)] += shifts[column] * abs(terms[0][1])
        inequalities.append(_plus(entries, margins))
    found = Form(features, form.quantities, inequalities, form.named, form.closed)
    found.without_margins = form
    return found


def _size_of(terms: list[tuple[Feature, float]]) -> Feature:
    size: Any = abs(sum(number * feature_expression(feature) for feature, number in terms))
    return (size,)


def _plus(entries: Entries, margins: dict[int, float]) -> Entries:
    """No feature may have two entries in one column."""
    values, is_constant = entries.values.copy(), (entries.features == 0) & (entries.columns == 0)
    if is_constant.any():
        values[np.argmax(is_constant)] += margins.pop(0, 0.0)
    rows = np.array(list(margins), int)
    return Entries(
        np.r_[entries.features, rows],
        np.r_[entries.columns, 0 * rows],
        np.r_[values, list(margins.values())],
    )


def shifts_along(form: Form, direction: Array) -> Array:
    """The move of ξ that does most harm in a direction."""
    move = np.zeros(form.size)
    for _, places, radii in _sets(form, "shift", None):
        move[places] = radii * np.sign(direction[places])
    return move
