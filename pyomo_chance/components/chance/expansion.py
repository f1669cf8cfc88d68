"""The record of what a transformation wrote for one chance constraint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ChanceError
from ...stored import Stored, stored_as
from ..forms.form import Form, variables_in
from ..forms.matrix_form import full_positions


@stored_as("Expansion")
class Expansion(Stored):
    """What a transformation wrote for one chance constraint.

    Attributes:
        formulation: ``"vertices"``, ``"lifted"``, ``"touching"``, ``"half-spaces"``,
            ``"frozen"``, ``"pinned"``, ``"support"``, ``"cvar"``, ``"conic"`` or ``"scenario"``;
            for a joint constraint whose rows differ, those used, joined by ``+``. A shortage or a
            CVaR may also have ``"secants"`` or ``"hull"``.
        guarantee: ``"exact"``, ``"safe"``, ``"estimated"`` or ``"unsafe"``.
        accuracy: The most that the rows pass the quantile by, as a share of the spread of the
            random term. None where no such figure is known, as for CVaR.
        rows: The Pyomo constraint, indexed from 0 in the order of ``vertices``.
        block: The Block that holds the rows, and any auxiliary variables and ``definitions``.
        p: The probability that the rows were written for.
        risks: For each inequality, the share of ``1 - p`` that it may use. None if the risk was
            not split.
        rank: How many independent combinations of random quantities the constraint depends on.
        is_regular: Whether the kernel needed no repair. None if no kernel was built.
        touches_at: The values of the constraint's Vars, as a ComponentMap, at the preliminary
            optimum where the rows were made tight. None if they lean on no such point.
        termination_condition: How the solve that found that point ended. Unless it is
            ``optimal``, a better point may exist that the rows do not allow.
        loss: The most that all the rows of the transformation lose of that optimum, as a share of
            it. None if there was no need to solve, or no optimum was known.
        warning: The warning that was given if these rows may lose more than 0.5%, or None.
    """

    touches_at: Any = None
    termination_condition: Any = None
    loss: float | None = None
    warning: str | None = None
    #: If the rows rest on an optimum, the data that it was for.
    _fitted_data: Any = None

    def __init__(self, constraint: Any, block: Any, transformation: str, pinned: bool) -> None:
        self.formulation = self.guarantee = ""
        self.accuracy: float | None = None
        self.risks: tuple[float, ...] | None = None
        self.rank = 0
        self.is_regular: bool | None = None
        self.block, self.p = block, constraint.p
        self._constraint, self._transformation, self._pinned = constraint, transformation, pinned
        self._form: Form = constraint.form
        self._points: Sequence[Array] = ()
        #: For each run of rows: its length, the inequalities it stands for, and their multipliers.
        self._origins: Sequence[tuple[int, Any, Any]] = ()
        #: Each row and definition with its expression as it was written.
        self._written: list[tuple[Any, Any]] = []

    def __setstate__(self, fields: dict[str, Any]) -> None:
        renamed = {"_forecasts": "_fitted_data"}  # Format 3 watched only those.
        super().__setstate__({renamed.get(name, name): each for name, each in fields.items()})

    @property
    def rows(self) -> Any:
        return self.block.rows

    @property
    def vertices(self) -> Array:
        """The points of ξ that the rows are written at, one a row.

        These are the scenarios for ``"cvar"`` and ``"scenario"``. A cone and a lifted polytope
        list none. A quantity that the constraint does not use stands at its centre.
        """
        positions, size = full_positions(self._form)
        laws = [law for source, _ in self._form.quantities for law in source.laws]
        vertices = np.empty((sum(map(len, self._points)), size))
        if len(positions) < size:
            vertices[:] = np.concatenate([law.frame.centre for law in laws])
        if len(vertices):
            vertices[:, positions] = np.vstack(self._points)
        return vertices

    def rewritten_variables(self) -> list[Any] | None:
        """The Vars in the rows, if another transformation has rewritten any of those."""
        if all(row.expr is expr for row, expr in self._written):
            return None
        return variables_in((row.expr,) for row, _ in self._written)

    def has_foreign_variables(self) -> bool:
        """Whether another transformation has put Vars into the rows."""
        present = self.rewritten_variables()
        if present is None:
            return False
        written = variables_in((expr,) for _, expr in self._written)
        return not set(map(id, present)) <= set(map(id, written))

    def multipliers(self, duals: Any) -> Array | None:
        """For each inequality, the change in the optimum as it gets a unit more room."""
        found = [duals.get(row) for row in self.rows.values()]
        # Release 0.1.0 kept no record of them, and a subproblem's rows have many copies.
        if None in found or not self._origins or self._form.recourse:
            return None
        owners, scales = (
            np.concatenate([np.full(run[0], run[part]) for run in self._origins]) for part in (1, 2)
        )
        return np.bincount(owners, np.array(found, float) * scales, len(self._form.inequalities))

    def objection(self) -> str | None:
        """Why the rows no longer stand for the constraint, if they do not."""
        if self._constraint.p == self.p and self._form.is_current:
            return None
        changed = (
            "p" if self._form.is_current else "a named Expression, or a Param in a random function,"
        )
        return (
            f"{self._constraint.title}: {changed} has changed since it was transformed. Apply "
            f'TransformationFactory("{self._transformation}") again.'
        )

    def warn_if_outdated(self) -> None:
        """If the data have moved so far that the rows may cost notably more than they need."""
        if self._fitted_data is not None:
            # A transformation that has rewritten the rows may have rescaled the bounds too.
            is_as_written = all(row.expr is expr for row, expr in self._written[:1])
            self._fitted_data.warn_if_changed(is_as_written, had_targets=self._pinned)

    def undefined(self) -> str | None:
        """The objection to a NaN in the rows, which solvers take for no limit at all."""
        try:
            self._form.check_parameters()
        except ChanceError as error:
            return f"{self._constraint.title}: {error}"
        return None

    def __repr__(self) -> str:
        accuracy = "" if self.accuracy is None else f", accuracy={self.accuracy:.2g}"
        split = ""
        if self.risks is not None and len(self.risks) > 1:
            split = f", Bonferroni risks=({', '.join(f'{risk:.3g}' for risk in self.risks)})"
        fitted = ""
        if self.termination_condition not in (None, "optimal"):
            is_local = self.termination_condition == "locallyOptimal"
            fitted = f", fitted to a {'locally optimal' if is_local else 'verified'} point"
        return (
            f"Expansion(formulation={self.formulation!r}, guarantee={self.guarantee!r}, "
            f"rows={len(self.rows)}{accuracy}{split}{fitted})"
        )
