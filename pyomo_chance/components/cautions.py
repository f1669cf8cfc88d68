"""Reasons why a chance constraint may promise less than its author thinks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..arrays import unit_rows
from ..distributions.atoms import Atoms
from ..distributions.empirical import too_few_observations
from ..distributions.law import Law
from ..errors import warn
from .chance_constraint import unlikely
from .chance_data import ChanceConstraintData

_MOST_TABLES = 30


def cautions(constraint: ChanceConstraintData, law: Law, p: float) -> Iterator[str]:
    """The warnings to give whenever the constraint is transformed or solved."""
    if constraint.p_is_mutable and p < 0.5:
        yield unlikely(p)
    if not law.from_data:
        return
    if shortage := too_few_observations(law, p):
        yield shortage
    parts = [x for source, used in constraint.form.quantities for x in source.select(used)]
    tables = [part for part in parts if isinstance(part, Atoms) and part.observations]
    if law.remember("split table", lambda: _move_together(tables[:_MOST_TABLES])):
        yield (
            "its observations were given separately and so count as independent, but row by row "
            "they are correlated. Give one table to one indexed RandomParam to keep that."
        )


def _move_together(tables: list[Atoms]) -> bool:
    for first, second in combinations(tables, 2):
        count = len(first.points)
        # The same observations given twice are meant as independent copies.
        if count == len(second.points) and not np.array_equal(first.points, second.points):
            left, right = (unit_rows((t.points - t.points.mean(axis=0)).T) for t in (first, second))
            if np.abs(left @ right.T).max() > max(4.5 / count**0.5, 0.05):
                return True
    return False


class Notices:
    """Warnings gathered over many constraints, so that each kind is given once."""

    def __init__(self) -> None:
        self.subjects: dict[str, list[str]] = {}

    def add(self, constraint: ChanceConstraintData, message: str | None) -> None:
        if message is not None:
            titles = self.subjects.setdefault(message, [])
            titles += [constraint.title] * (constraint.title not in titles[-1:])

    def add_cautions(
        self, constraint: ChanceConstraintData, p: float, law: Law | None = None
    ) -> None:
        for caution in cautions(constraint, law or constraint.form.law(), p):
            self.add(constraint, caution)

    def issue(self) -> None:
        for message, titles in self.subjects.items():
            others = f" (and {len(titles) - 1} more)" if len(titles) > 1 else ""
            warn(f"{titles[0]}{others}: {message}")
