"""What cuts ask of a model of the curvature: rows that last only until the next point."""

from __future__ import annotations

from typing import Protocol

from ...arrays import Array
from ..reading.requirement import Assessment


class CurvatureModel(Protocol):
    """Marks and figures are by term, and each point has the batch's own figures."""

    #: Whether its rows keep the next point near the last.
    limits_steps: bool
    #: Marks the terms whose rows say as much as their old cuts, near the last point.
    is_matched: Array

    @property
    def is_guessed(self) -> Array:
        """Marks the terms that have a row which may exclude a point that holds."""

    def write_centres(self, is_chosen: Array) -> None:
        """Write rows that are cheap enough for every term, if there are such."""

    def seed(self, is_chosen: Array) -> None:
        """Write first rows, when there is no point yet to learn from."""

    def predicted(self, seen: Assessment) -> Array:
        """What its rows say that each term is; minus infinity where they say nothing."""

    def hold(self, seen: Assessment, is_chosen: Array) -> tuple[Array, bool]:
        """Mark the terms that need no cut here, and say whether their rows were there already."""

    def is_unturned(self, seen: Assessment, noise: Array) -> Array:
        """Marks the terms whose tangent is still the one that their row was matched to."""

    def match(
        self, seen: Assessment, is_chosen: Array, cuts: Array, noise: Array, window: float | None
    ) -> Array:
        """Write rows that agree with these cuts. Returns how far the old held the step back."""

    def drop(self, is_chosen: Array) -> None:
        """Take out the rows of these terms."""

    def drop_cones(self, is_chosen: Array) -> None:
        """Take out their cones too, so that a linear engine can take over."""

    def relax(self) -> None:
        """From now on, write only what excludes no point that holds."""
