"""``Near``: every distribution within some distance of a nominal one."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array, finite_array
from ...errors import ChanceError, blaming
from ...stored import Stored, stored_as
from .labels import labels_of, match_labels


@stored_as("Near")
class Near(Stored):
    """A distribution that is known only roughly. Constraints hold for every one that is near it.

    Give one of the three radii. It is for all the quantities of the RandomParam together.

    Args:
        law: The nominal distribution, in any form that :class:`RandomParam` takes.
        kl: The most Kullback–Leibler divergence from it.
        wasserstein: The most Wasserstein distance of order 1 from it: how far outcomes may be moved
            on average, in the Euclidean norm and in the quantities' own units.
        shift: The most that each quantity may be moved in any outcome: a number, or one for each.
    """

    def __init__(
        self, law: Any, kl: Any = None, wasserstein: Any = None, shift: Any = None
    ) -> None:
        radii = {"kl": kl, "wasserstein": wasserstein, "shift": shift}
        given = [name for name, radius in radii.items() if radius is not None]
        with blaming("Near"):
            if len(given) != 1 or isinstance(law, Near):
                count = "two radii" if given else "no radius"
                raise ChanceError(f"it has {count}. Give one of kl, wasserstein and shift.")
            self.law, self.kind, radius = law, given[0], radii[given[0]]
            #: The labels of the shifts, if they have any.
            self._keys = list(radius) if isinstance(radius, Mapping) else labels_of(radius)
            values = list(radius.values()) if isinstance(radius, Mapping) else radius
            self.radius = _checked(self.kind, values)

    def radii_for(self, size: int, labels: Sequence[Hashable] | None) -> Array:
        """The radius once for each quantity."""
        radii = self.radius
        if self._keys is not None and labels is not None:
            radii = radii[match_labels(labels, self._keys, "shift")]
        if radii.ndim and len(radii) != size:
            raise ChanceError(
                f"Near has {len(radii)} shifts for {size} random quantities. Give one for each, "
                "or a single number."
            )
        return np.broadcast_to(radii, size).copy()

    def __repr__(self) -> str:
        return f"Near(..., {self.kind}={np.array2string(self.radius, threshold=4)})"


def _checked(kind: str, given: Any) -> Array:
    if isinstance(given, (bool, np.bool_, str)) or (
        kind != "shift" and not isinstance(given, numbers.Real)
    ):
        raise ChanceError(f"{kind}={given!r} is not a number. Give one, such as {kind}=0.01.")
    radius = finite_array(kind, given)
    if radius.ndim > 1:
        raise ChanceError(f"shift has shape {radius.shape}. Give one number for each quantity.")
    if (radius < 0).any():
        raise ChanceError(
            f"{kind}={radius.min():g} is negative. A radius is a distance: give 0 or more."
        )
    return radius
