"""The observations behind chance constraints: which tables are one, and what else sees them."""

from __future__ import annotations

import zlib
from collections.abc import Iterable

from ...distributions.inference.holdout import Sample
from ...distributions.laws.atoms import Atoms
from ...distributions.laws.law import Law
from ...errors import ChanceError
from ...lazy import scipy
from ..forms.form import Form


class Tables:
    """Numbers the tables of some forms. Two that share a column are one, and are shuffled alike.

    Any others are shuffled apart, so that the order of their rows cannot make them dependent.
    """

    def __init__(self, forms: Iterable[Form]) -> None:
        laws = dict.fromkeys(law for form in forms for law in whole_laws(form) if law.observations)
        groups, owners = scipy.cluster.hierarchy.DisjointSet(laws), dict[int, Law]()
        for law in laws:
            for column in law.remember("columns", lambda law=law: _column_keys(law)):  # type: ignore[misc]
                groups.merge(law, owners.setdefault(column, law))
        numbers: dict[Law, int] = {}
        self._numbers = {law: numbers.setdefault(groups[law], len(numbers)) for law in laws}

    def used_by(self, form: Form) -> set[int]:
        return {self._numbers[law] for law in whole_laws(form) if law.observations}

    def sample(self, form: Form) -> Sample:
        numbers = [self._numbers.get(law, 0) for law in whole_laws(form)]
        return Sample(form.parts(), numbers, form.terms)


def sample_of(form: Form) -> Sample:
    return Tables([form]).sample(form)


def whole_laws(form: Form) -> list[Law]:
    """For each of its parts, the law that was declared, of which it may use only some columns."""
    laws = []
    for source, positions in form.quantities:
        is_split = len(source.laws) == source.size and len(positions) < source.size
        laws += source.select(positions) if is_split else source.laws
    return laws


def check_rows_are_draws(form: Form) -> None:
    """``confidence`` rests on each row of a table being one independent draw of its quantities."""
    for law in form.parts():
        marginals = getattr(law, "marginals", ())
        is_fitted = any(each.observations for each in marginals)
        # Independent marginals become every pairing of their observations.
        is_table = isinstance(law, Atoms) and len(law.points) == law.observations
        if is_fitted or (law.observations and not is_table):
            raise ChanceError(
                "confidence= needs observations of all the quantities together, but its copula "
                "has observations only for marginals. Give the table itself as the distribution, "
                "or Empirical marginals and no confidence."
            )


def _column_keys(law: Law) -> list[int]:
    columns = list(law.points.T) if isinstance(law, Atoms) else []
    return [zlib.crc32(x.tobytes()) + (len(x) << 32) for x in columns if x.min() < x.max()]
