"""Linear rows that stand for a chance constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Matrix


@dataclass
class Plan:
    """Linear rows over the features of a constraint, followed by auxiliary variables."""

    formulation: str
    guarantee: str
    #: ``rows @ x <= 0``, one for each of ``points`` where there are any.
    rows: Matrix
    points: Array
    rank: int
    accuracy: float | None = None
    is_regular: bool | None = None
    #: ``definitions @ x <= 0``, or ``== 0`` for the first ``equalities`` of them.
    definitions: Matrix = None
    equalities: int = 0
    #: The bounds of the auxiliary variables, one pair a row.
    bounds: Array = field(default_factory=lambda: np.empty((0, 2)))
    #: How many of them, from the first, are binary.
    binaries: int = 0
    #: Whether the last auxiliary variable is at least the norm of the others.
    cone: bool = False
    #: Whether the rows were made tight at a preliminary optimum.
    is_focused: bool = False
    #: For rows around a ball: its centre, and its radius in spreads as the optimum meets it.
    ball: tuple[Array, float] | None = None
    #: By how much the optimum breaks the rows, where neither ``points`` nor ``ball`` shows that.
    overshoot: float | None = None
    #: Whether every feature is known to have a coefficient of an ordinary size.
    is_ordinary: bool = False
    #: For all the rows or for each: the inequality that it stands for, and its multiplier.
    owners: Array | int = 0
    scales: Array | float = 1.0
    #: Terms that grow with the size of a feature: (row, feature, rate, auxiliary variable).
    open_terms: Sequence[tuple[int, int, float, int]] = ()

    @property
    def matrices(self) -> list[Matrix]:
        """The rows, and the definitions if there are any."""
        return [matrix for matrix in (self.rows, self.definitions) if matrix is not None]
