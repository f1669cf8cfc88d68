"""The random quantities of one derivation, numbered, with their means."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Param, Var

from ...arrays import row_norms
from ...errors import ChanceError
from ..random.random_param import RandomParamData
from ..random.source import Source
from .twins import Twins


class Quantities:
    """The numbers of a source are consecutive, so sorted numbers are in the order of a Form."""

    def __init__(self, twins: Twins) -> None:
        self.twins = twins
        self.places: list[tuple[Source, int]] = []
        self.means: list[float] = []
        self.constants: set[int] = set()
        #: By number, the length of each history that has only equal values.
        self.flat_histories: dict[int, int] = {}
        self._first: dict[int, int] = {}
        self._numbers: dict[int, int] = {}
        for param in twins.quantities:
            self.number_of(param)
        self.hidden = set(map(self.number_of, twins.hidden()))

    def number_of(self, leaf: Any) -> int:
        """For a RandomParam, or a Param that was made random."""
        number = self._numbers.get(id(leaf))
        if number is None:
            quantity = leaf if isinstance(leaf, RandomParamData) else self.twins.of(leaf)
            if quantity is None:
                is_data = leaf.ctype in (Param, Var) and leaf.is_fixed()
                kind = "is not random" if is_data else "is not a Param or a fixed Var"
                raise ChanceError(
                    f"a decision rule sees '{leaf.name}', which {kind}. List it in random, or "
                    "leave it out."
                )
            number = self._numbers[id(leaf)] = self._first_of(quantity.source) + quantity.position
        return number

    def _first_of(self, source: Source) -> int:
        if id(source) not in self._first:
            source.check_present()
            self._first[id(source)] = len(self.places)
            known = {law: (law.mean.tolist(), _constant_places(law)) for law in set(source.laws)}
            for law in source.laws:
                means, constants = known[law][0], [] if source.can_move else known[law][1]
                for place in constants if law.observations else ():
                    self.flat_histories[len(self.means) + place] = law.observations
                self.constants.update(len(self.means) + place for place in constants)
                self.means += means
            self.places += [(source, position) for position in range(source.size)]
        return self._first[id(source)]

    def varying(self, leaves: Iterable[Any]) -> set[int]:
        return {self.number_of(leaf) for leaf in leaves} - self.constants - self.hidden

    def all_varying(self) -> set[int]:
        """Those of every RandomParam that has been met."""
        named = {k for k, (source, _) in enumerate(self.places) if source.owner is not None}
        return named - self.constants - self.hidden

    def leaf(self, number: int) -> Any:
        source, position = self.places[number]
        return source.leaf(position)

    def mean(self, number: int) -> float:
        mean = self.means[number]
        if mean != mean:
            raise ChanceError(
                f"the mean of '{self.leaf(number).name}' does not exist, so there is no plan at "
                "the mean. Give a distribution with lighter tails."
            )
        return mean

    def by_source(self, numbers: Sequence[int]) -> list[tuple[Source, list[int]]]:
        """Sorted numbers, as a Form lists its quantities."""
        grouped: list[tuple[Source, list[int]]] = []
        for number in numbers:
            source, position = self.places[number]
            if not grouped or grouped[-1][0] is not source:
                grouped.append((source, []))
            grouped[-1][1].append(position)
        return grouped


def _constant_places(law: Any) -> list[int]:
    """Only the support can show that a quantity never varies. A sample may miss a rare event."""
    if (row_norms(law.frame.factor) > 0).all():
        return []
    return np.flatnonzero(np.equal(*law.limits)).tolist()
