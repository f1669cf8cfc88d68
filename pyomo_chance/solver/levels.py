"""The exact model of a joint requirement whose right-hand sides are discrete.

Each row must cover its own quantile, and has one binary for each higher level that it may cover.
Outcomes that pass the same levels are merged, so a million of them can need only a few hundred
rows.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..arrays import Array, dense
from ..distributions.atoms import drawn
from ..distributions.law import default_sample_size
from ..distributions.order_statistics import padded
from ..transforms.scenario import Ranges
from .problem import Assessment
from .scenario_tracker import TooLarge
from .tracker import Tracker

# These binaries are far easier than those of a big-M model.
_DISCOUNT = 10
_PATTERNS_A_BINARY = 30
# The risk is counted in large units, so that a solver's tolerance cannot admit one outcome more.
_RISK_UNITS = 1e3


class LevelTracker(Tracker):
    is_passive = True
    _step = 2e-3

    def write(self, ranges: Ranges, budget: int) -> int:
        """Write the rows if they fit in a budget of binaries, and return how much they use."""
        atoms, count = self.law.atoms, self.requirement.count
        self.is_outer = atoms is not None
        if atoms is None:
            size = default_sample_size(self.law, self.p, 30_000)
            atoms = drawn(self.law, size, self.problem.verifier.seed)
        tail, parts = atoms.tail(self.p), [dense(self.part(k)) for k in range(count)]
        levels, ranks = [], np.zeros((len(atoms.points), count), np.int32)
        for k, part in enumerate(parts):
            values = atoms.points @ part[1:].sum(axis=1)
            levels.append(np.unique(values[values >= tail.quantile(values)]))
            ranks[:, k] = np.searchsorted(levels[k], values)
        binaries = sum(len(each) - 1 for each in levels)
        if binaries > budget * _DISCOUNT:
            raise TooLarge
        exposed = ranks.any(axis=1)
        patterns, owners = np.unique(ranks[exposed], axis=0, return_inverse=True)
        if len(patterns) > budget * _PATTERNS_A_BINARY:
            raise TooLarge
        covers = [self._write_row(part[0], each) for part, each in zip(parts, levels)]
        masses = np.bincount(owners.ravel(), atoms.masses[exposed], len(patterns))
        self._write_risk(patterns, masses, covers)
        return binaries // _DISCOUNT

    def _write_row(self, fixed: Array, levels: Array) -> Array:
        """Binaries that say which levels past the first the row covers."""
        covers = self.master.add_columns(len(levels) - 1, 0, 1, integer=True)
        for lower, higher in pairwise(covers):
            self.master.add_row(np.r_[higher, lower], np.r_[1.0, -1.0])
        steps = zip(covers, np.diff(levels) / self.unit)
        self.add_row(fixed + levels[0] * (self.columns == 0), *steps)
        return covers

    def _write_risk(self, patterns: Array, masses: Array, covers: list[Array]) -> None:
        fails = self.master.add_columns(len(patterns), 0, 1)
        for pattern, k in np.argwhere(patterns).tolist():
            columns = np.array([0, fails[pattern], covers[k][patterns[pattern, k] - 1]])
            self.master.add_row(columns, np.array([1.0, -1.0, -1.0]))
        self._allowed = int(self.master.add_columns(1, 0, 0)[0])
        self.master.fix(self._allowed, _RISK_UNITS * padded(1))
        weights = _RISK_UNITS * masses / (1 - self.p)
        self.master.add_row(np.r_[fails, self._allowed], np.r_[weights, -1])

    def seed(self) -> None:
        pass

    def update(self, seen: Assessment) -> bool:
        if self.is_outer or self.master.is_elastic:
            return True
        # The draws were milder than those that verify, so fewer of them may fail.
        self.master.fix(self._allowed, self.master.upper[self._allowed] * (1 - self._step))
        self._step = min(2 * self._step, 0.1)
        return False
