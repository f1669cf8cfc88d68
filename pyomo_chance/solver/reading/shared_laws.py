"""Giving many requirements one law, so that they are evaluated together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Matrix
from ...components.forms.form import Form
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent
from ...lazy import scipy
from .requirement import Requirement

# A law stands in for another of no less than this share of its quantities.
_LEAST_SHARE = 0.25
# Past so many quantities, memory allows fewer draws.
_MOST_QUANTITIES = 32

#: The ``id`` of a source, and a position in it.
Quantity = tuple[int, int]


class Wider(NamedTuple):
    """A law that has all the quantities of a form, and others too."""

    law: Law
    #: For each place in the form's (b, a), its place in a row over this law.
    places: Array


def wider_laws(forms: Sequence[Form]) -> dict[int, Wider]:
    """By the ``id`` of each form that overlaps with others, a law whose draws serve them all."""
    groups: list[tuple[set[Quantity], list[Form]]] = []
    groups_with: dict[Quantity, set[int]] = defaultdict(set)
    for form in sorted(forms, key=lambda form: -form.size):
        own = _quantities(form)
        for number in sorted(groups_with[own[0]] | groups_with[own[-1]], reverse=True):
            held = groups[number][0]
            most = min(len(own) / _LEAST_SHARE, max(_MOST_QUANTITIES, len(held)))
            if len(held.union(own)) <= most:
                break
        else:
            number = len(groups)
            groups.append((set(), []))
        groups[number][0].update(own)
        groups[number][1].append(form)
        for quantity in own:
            groups_with[quantity].add(number)
    found = {}
    for held, members in groups:
        if any(form.size < len(held) for form in members):
            found.update(_over_union(members))
    return found


def _quantities(form: Form) -> list[Quantity]:
    return [(id(source), k) for source, positions in form.quantities for k in positions]


def _over_union(forms: Sequence[Form]) -> dict[int, Wider]:
    used: dict[int, tuple[Any, set[int]]] = {}
    for source, positions in (pair for form in forms for pair in form.quantities):
        used.setdefault(id(source), (source, set()))[1].update(positions)
    law = independent([x for source, own in used.values() for x in source.select(sorted(own))])
    in_order = [(key, k) for key, (_, own) in used.items() for k in sorted(own)]
    place_of = {quantity: place for place, quantity in enumerate(in_order, 1)}
    return {
        id(form): Wider(law, np.array([0, *map(place_of.__getitem__, _quantities(form))]))
        for form in forms
    }


def with_standard_laws(
    requirements: list[Requirement], weights: Matrix
) -> tuple[list[Requirement], Matrix]:
    """Laws that differ only in location and scale become one, so that they are evaluated together.

    With ξ = shift + scale · z, the row (b, a) over ξ is (b + aᵀshift, scale · a) over z.
    """
    numbers_of = defaultdict(list)
    for number, requirement in enumerate(requirements):
        if len(requirement.constraint.form.inequalities) == 1:
            numbers_of[requirement.law].append(number)
    alike = defaultdict(list)
    for law in numbers_of if len(numbers_of) > 1 else ():
        if (form := law.standard_form) is not None:
            alike[form.key].append((law, form))
    shifts, scales = np.zeros(weights.shape[0]), np.ones(weights.shape[0])
    firsts, requirements = np.arange(weights.shape[0]), list(requirements)
    for pairs in (pairs for pairs in alike.values() if len(pairs) > 1):
        standard = pairs[0][1].standard()
        for law, form in pairs:
            for number in numbers_of[law]:
                start = requirements[number].start
                random = slice(start + 1, start + 1 + law.dimension)
                shifts[random], scales[random], firsts[random] = form.shifts, form.scales, start
                requirements[number] = replace(requirements[number], law=standard)
    if shifts.any() or (scales != 1).any():
        every = np.arange(weights.shape[0])
        entries = np.r_[scales, shifts], (np.r_[every, firsts], np.r_[every, every])
        weights = scipy.sparse.csr_array(entries, (len(every), len(every))) @ weights
    return requirements, weights
