"""Distributions of formats 1 and 2. Most had today's fields, and caches that are now dropped."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import dense
from ..components.random.source import Source
from ..distributions.inputs.convert import as_laws
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.copula import NormalScores
from ..distributions.laws.density_estimate import Blurred
from ..distributions.laws.elliptical import Elliptical
from ..distributions.laws.families import ClassicFamily, family_of
from ..distributions.laws.law import Law
from ..distributions.laws.marginal import Marginal
from ..distributions.laws.sampler import Custom, Sampler
from ..errors import ChanceError, ChanceWarning
from .former import Fields

# Format 1 listed a SciPy law's atoms until they were far rarer than this, and forgot its true ends.
_NO_END = 1e-12


def fill_marginal(law: Marginal, fields: Fields) -> None:
    if "variable" in fields:  # Format 1 kept SciPy's own object.
        fields = {"family": family_of(fields["variable"]), "entry": fields["entry"] or 0}
    law.__setstate__(fields)


def fill_copula(law: NormalScores, fields: Fields) -> None:
    law.__setstate__(fields)
    for marginal in law.marginals:
        if isinstance(marginal, Atoms) and not marginal.from_data and "ends" not in vars(marginal):
            is_end = marginal.masses[[0, -1]] > _NO_END
            marginal.ends = np.where(is_end, marginal.points[[0, -1], 0], [-np.inf, np.inf])


def fill_source(source: Source, fields: Fields) -> None:
    source.__setstate__(fields)
    if any(isinstance(law, (Custom, Sampler)) for law in source.laws):
        return  # The user's code may lead back to the model, which is not filled yet.
    # Format 1's laws lack some of today's fields, so what the user gave is read again.
    with warnings.catch_warnings(), contextlib.suppress(ChanceError):
        warnings.simplefilter("ignore", ChanceWarning)  # They were given the first time.
        laws = as_laws(source.given, source.size, source._labels_to_match())
        if _have_same_numbers(source.laws, laws):
            source.laws = laws


def _have_same_numbers(first: Sequence[Law], second: Sequence[Law]) -> bool:
    """False if the user wrote over an array, or a setting, after giving it."""
    if len(first) != len(second):
        return False
    pairs = [(one, other) for one, other in zip(first, second) if one is not other]
    left = np.concatenate([[], *(np.ravel(x) for one, _ in pairs for x in _numbers(one))])
    right = np.concatenate([[], *(np.ravel(x) for _, other in pairs for x in _numbers(other))])
    return left.shape == right.shape and np.allclose(left, right, rtol=1e-9, atol=0)


def _numbers(law: Law) -> list[Any]:
    if isinstance(law, Atoms):
        if law.from_data:
            return [law.points, law.masses]
        # How far out a SciPy law is enumerated is our choice, and not the user's.
        return [law.masses.max(), (law.masses @ law.points).round(6)]
    if isinstance(law, Elliptical):
        return [law.frame.centre, dense(law.frame.factor), law.df or 0]
    if isinstance(law, Blurred):
        return [law.centres.points, law.centres.masses, *_numbers(law.blur)]
    if isinstance(law, Marginal) and isinstance(law.family, ClassicFamily):
        return law.family.of(law.entry)
    return []
