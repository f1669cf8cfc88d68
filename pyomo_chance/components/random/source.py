"""A vector of random quantities: the distribution as it was given, and as laws."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import Any

from ...arrays import Array
from ...distributions.inputs.convert import as_laws
from ...distributions.inputs.labels import column_labels
from ...distributions.inputs.near import Near
from ...distributions.laws.law import Law
from ...errors import ChanceError
from ...stored import Stored, stored_as


@stored_as("source")
class Source(Stored):
    """One RandomParam, or the ξ of a constraint in matrix form. Sources are independent."""

    #: If it was given as ``Near`` with a radius above zero: the kind, and that of each quantity.
    near: str | None = None
    radii: Array | None = None

    def __init__(
        self,
        given: Any,
        size: int | None,
        labels: Sequence[Hashable] | None,
        owner_name: str | None = None,
    ) -> None:
        self.labels, self.owner_name = labels, owner_name
        #: The RandomParam on a model that these quantities belong to, if any.
        self.owner: Any = None
        self.given = copy.copy(given) if isinstance(given, (dict, list)) else given
        self.size: Any = size
        nominal, wanted = self._nominal, self._labels_to_match()
        #: One law of all, or one of each. Pickles hold them, as the user may overwrite ``given``.
        self.laws = as_laws(nominal, size, wanted)
        self.size = sum(law.dimension for law in self.laws)
        if isinstance(given, Near):
            self.radii = given.radii_for(self.size, wanted or column_labels(nominal))
            self.near = given.kind if self.radii.any() else None

    @property
    def _nominal(self) -> Any:
        return self.given.law if isinstance(self.given, Near) else self.given

    @property
    def can_move(self) -> bool:
        """Whether it may have outcomes that its laws rule out."""
        return self.near in ("shift", "wasserstein")

    def __deepcopy__(self, memo: dict) -> Source:
        # A clone of a Block still uses the RandomParams outside that Block.
        if self.owner is not None and copy.deepcopy(self.owner, memo) is self.owner:
            return self
        return memo[id(self)] if id(self) in memo else super().__deepcopy__(memo)

    def _labels_to_match(self) -> Sequence[Hashable] | None:
        columns = column_labels(self._nominal) if self.labels is None and self.size == 1 else None
        if self.owner_name and columns is not None and len(columns) > 1:
            # A scalar has no index, so among several columns it takes the one with its name.
            return [self.owner_name]
        return self.labels

    def check_present(self) -> None:
        """Refuse quantities whose RandomParam has left the model."""
        if self.owner is not None and self.owner.parent_block() is None:
            raise ChanceError(
                f"its RandomParam '{self.owner_name}' has been deleted or replaced. Declare the "
                "constraint again; to change a distribution, assign to .distribution instead."
            )

    def leaf(self, position: int) -> Any:
        """The entry of its RandomParam at a position, if it has a RandomParam."""
        if self.owner is None or self.labels is None:
            return self.owner
        return self.owner[self.labels[position]]

    def check_unshared(self) -> None:
        """Refuse to change, for one constraint, quantities that belong to a RandomParam."""
        if self.owner is not None:
            raise ChanceError(f"its distribution belongs to '{self.owner.name}'. Assign it there.")

    def extend(self, label: Hashable, given: Any) -> None:
        """Add an independent quantity."""
        self.laws = [*self.laws, *as_laws(given, 1)]
        self.labels, self.size = [*(self.labels or ()), label], self.size + 1
        if isinstance(self.given, list):
            self.given = [*self.given, given]

    def like(self, given: Any) -> Source:
        """The same quantities under another distribution."""
        labels = self.labels
        if labels is None and self.size > 1:
            labels = column_labels(self._nominal)
        return Source(given, self.size, labels, self.owner_name)

    def adopt(self, other: Source) -> None:
        """Take over another source's distribution."""
        self.given, self.laws = other.given, other.laws
        self.near, self.radii = other.near, other.radii

    def select(self, positions: Sequence[int]) -> list[Law]:
        """Independent laws that together give these components, in this order."""
        if len(positions) == self.size:
            return self.laws
        if len(self.laws) == self.size:
            return [self.laws[position] for position in positions]
        return [self.laws[0].select(positions)]
