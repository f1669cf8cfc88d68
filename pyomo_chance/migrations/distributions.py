"""Distributions of formats 1 and 2. Most had today's fields, and caches that are now dropped."""

from __future__ import annotations

import numpy as np

from ..components.random.source import Source
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.copula import NormalScores
from ..distributions.laws.families import family_of
from ..distributions.laws.marginal import Marginal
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
    source.__setstate__({**fields, "as_declared": fields["laws"]})
