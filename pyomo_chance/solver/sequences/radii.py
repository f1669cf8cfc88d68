"""The rows of a joint requirement, each held by itself over an ellipsoid of its own radius."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...approximations.cuts import Boundary
from ...approximations.shares import Standard, owned_shares, standardised
from ...arrays import Array
from ...distributions.laws.elliptical import Elliptical
from ...lazy import scipy
from ..reading.problem import Problem
from ..reading.requirement import Requirement
from ..results.duals import with_room

# The probability whose ellipsoid has radius one.
_UNIT_LEVEL = 0.8413447460685429
# The part of the way to a balance that a step goes, and the most that it moves, in decays.
_DAMPING, _LONGEST_STEP = 0.6, 1.5
# Shares of the risk and of the price below this, over all rows, are too small to go by.
_NEGLIGIBLE = 0.03
_LEAST_RADIUS = 0.05
# In the model's largest cost: the price of a unit by which a row misses its radius.
_PENALTY = 300


class Ellipsoids:
    """The radii for the large joint requirements of a problem, and what they make of a variant."""

    def __init__(self, posed: Problem, variant: Problem) -> None:
        self.posed, self.variant, self.width = posed, variant, len(posed.model.cost)
        #: By the number of each requirement. At first each row has all the risk to itself.
        self.radii: dict[int, Array] = {}
        #: The columns that give room to its rows.
        self._rooms: dict[int, slice] = {}
        self._end, self._is_soft = self.width, False
        for number, requirement in enumerate(posed.requirements):
            if number in posed.large_joint:
                self.radii[number] = np.full(requirement.count, scipy.special.ndtri(requirement.p))
                self._rooms[number] = slice(self._end, self._end + requirement.count)
            self._end += requirement.count

    def soften(self) -> bool:
        """Let rows miss their radii, at a high price. False if they may already."""
        was_soft, self._is_soft = self._is_soft, True
        return not was_soft

    def problem(self) -> Problem:
        """With a column of room for each inequality."""
        problem = with_room(self.apart(self.variant))
        model = problem.model
        penalty = _PENALTY * (np.abs(model.cost[1:]).max(initial=0) or 1)
        for rooms in self._rooms.values() if self._is_soft else ():
            model.cost[rooms], model.upper[rooms] = penalty, np.inf
        return problem

    def padded(self, x: Array) -> Array:
        return np.pad(x, (0, self._end - self.width))

    def prices(self, reduced_costs: Array) -> dict[int, Array]:
        """For each row, the gain from a unit of room."""
        costs = self.problem().model.cost if self._is_soft else 0 * reduced_costs
        return {k: np.abs(costs[rooms] - reduced_costs[rooms]) for k, rooms in self._rooms.items()}

    def seen_at(self, x: Array) -> dict[int, Standard]:
        """The rows at a point. A radius that one has missed is cut to what it reached."""
        coefficients, found = self.posed.matrix @ x, {}
        for number, radii in self.radii.items():
            requirement, units = self.posed.requirements[number], self.posed.shape(number).units
            found[number] = standardised(requirement.law, requirement.rows(coefficients), units)
            if self._is_soft:
                varying = found[number].varying
                radii[varying] = np.minimum(radii[varying], _distances(found[number]))
        return found

    def apart(self, problem: Problem) -> Problem:
        """Each row (b, a) becomes (b + aᵀ centre, radius × a), over the law's unit ellipsoid."""
        requirements: list[Requirement] = []
        blocks = []
        for number, requirement in enumerate(problem.requirements):
            if number not in self.radii:
                requirements.append(requirement)
                blocks.append(scipy.sparse.identity(requirement.stop - requirement.start))
                continue
            (centre, factor), height = requirement.law.frame, requirement.law.dimension + 1
            ball = Elliptical(0 * centre, factor)
            for row in map(requirement.row, range(requirement.count)):
                requirements.append(replace(row, law=ball, p=_UNIT_LEVEL, is_rough=True))
            first_row = scipy.sparse.csr_array(np.r_[1, centre][None])
            first_row.resize((height, height))
            at_centre = scipy.sparse.kron(scipy.sparse.identity(requirement.count), first_row)
            radii = np.maximum(self.radii[number], _LEAST_RADIUS)
            scales = np.outer(radii, np.arange(height) > 0).ravel()
            blocks.append(at_centre + scipy.sparse.diags(scales))
        matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks, "csr") @ problem.matrix)
        matrix.sort_indices()
        return problem.changed(requirements=requirements, matrix=matrix)


def _distances(standard: Standard) -> Array:
    """How many spreads each row that varies is from its limit."""
    return -standard.at_centre[standard.varying] / standard.scales


def rebalance(
    radii: Array, worth: Array, standard: Standard, boundary: Boundary, step: float
) -> None:
    """Widen the rows that have more of the risk than of the price, and keep the total right."""
    rows, varying = standard.rows, standard.varying
    shares, decay = owned_shares(rows, boundary)
    floor = _NEGLIGIBLE / len(rows)
    ratios = (shares + floor) / (worth / worth.sum() + floor)
    moves = step * np.clip(_DAMPING * np.log(ratios), -_LONGEST_STEP, _LONGEST_STEP)
    # A row that has room brings its risk from where it is, and not from its radius.
    present = np.maximum(_distances(standard) * (shares > floor), radii[varying])
    shift = boundary.level + decay * math.log(shares @ np.exp(-moves) or 1)
    radii[varying] = present + decay * moves + shift
    radii[standard.flat] = np.maximum(radii[standard.flat], np.median(radii[varying]))
