"""The ways to write an inequality. Each says whether it applies, and what it costs in rows."""

from __future__ import annotations

from pyomo.common.config import ConfigDict

from ..approximations.cvar import cvar_plan
from ..approximations.ellipsoid import lifted_plan
from ..approximations.half_spaces import half_space_plan
from ..approximations.pinned import pinned_plan
from ..approximations.plan import Plan
from ..approximations.touching import kept_plan, square_plan, tangent_plan, touching_plan
from ..approximations.vertices import Kernels, vertex_plan
from ..distributions.laws.elliptical import Elliptical
from ..distributions.laws.law import Law
from ..distributions.laws.wasserstein import Wasserstein
from ..geometry.tail_average import affordable_scenarios
from .pending import Pending

#: Up to this rank, a polytope is written by its vertices.
LOW_RANK = 3
# Rows for each coordinate of a norm: within tol everywhere, and exact in one direction.
_LIFTED_ROWS, _GRADED_ROWS = 11, 8
# In spreads: about how far beyond the quantile of their draws the rows of a sampled law lie.
_SAMPLING_MARGIN = 0.03
# In spreads: the most of the optimum's room that half-spaces leave it. With none they might allow
# a single point, which a solver's rounding would miss.
_GIVE = 1e-6
# A row with more terms than this counts as several.
_USUAL_LENGTH = 10
# From these ranks up, the first of those costs a solver too much time. A touching ellipsoid has
# slack of its own away from the optimum, so it keeps that one for longer.
_HIGH_RANK, _HUGE_RANK = 30, 300


class Formulation:
    #: Whether its rows allow an optimum that lies on the limit.
    is_exact_at_optimum = False
    #: Whether it can hold a row of a joint constraint, on the outcomes that all rows keep.
    is_joint = False
    #: Whether it is so small that it is written whatever the budget, if nothing better is.
    is_floor = False

    def __init__(self, config: ConfigDict, kernels: Kernels) -> None:
        self.config, self.kernels = config, kernels

    def applies(self, pending: Pending) -> bool:
        raise NotImplementedError

    def cost(self, pending: Pending) -> float:
        """About how many rows it writes, with a search for them counted as more."""
        raise NotImplementedError

    def plan(self, pending: Pending) -> Plan:
        raise NotImplementedError

    def room_needed(self, pending: Pending) -> float:
        """In spreads: about how far inside its limit an optimum must be for the rows to keep it."""
        if self.is_exact_at_optimum:
            return -1.0
        return _SAMPLING_MARGIN if pending.inequality.law.is_sampled else self.config.tol / 2


def is_smooth(law: Law) -> bool:
    """Whether its quantiles are exact, and change smoothly with the direction."""
    return law.continuous and not law.is_sampled


def is_dear(law: Law) -> bool:
    """Whether each of its quantiles takes dozens of a convolution's, or a pass over many draws."""
    return law.is_worst_case and (law.method == "convolution" or law.rests_on_draws)


def _ellipsoid_radius(pending: Pending) -> float | None:
    law = pending.inequality.law
    return law.conic_radius(pending.inequality.p) if law.is_elliptical else None


def _ellipsoid(pending: Pending) -> Elliptical:
    assert isinstance(pending.inequality.law, Elliptical)
    return pending.inequality.law


def _has_few_points(pending: Pending) -> bool:
    atoms, rank = pending.inequality.law.atoms, pending.inequality.rank
    return atoms is not None and (
        rank <= LOW_RANK or len(atoms.points) <= 2 * affordable_scenarios(rank)
    )


class Tangent(Formulation):
    """Below one half an elliptical quantile is concave, so one tangent is safe."""

    is_exact_at_optimum = is_floor = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None and (_ellipsoid_radius(pending) or 0) < 0

    def cost(self, pending: Pending) -> float:
        return 1

    def plan(self, pending: Pending) -> Plan:
        return tangent_plan(pending.inequality, _ellipsoid(pending), pending.features)


class Lifted(Formulation):
    """An ellipsoid, to within ``tol`` in every direction."""

    def applies(self, pending: Pending) -> bool:
        is_wanted = pending.focus is None or pending.inequality.rank < _HIGH_RANK
        return _ellipsoid_radius(pending) is not None and pending.inequality.rank > 1 and is_wanted

    def cost(self, pending: Pending) -> float:
        return _LIFTED_ROWS * pending.inequality.rank

    def plan(self, pending: Pending) -> Plan:
        return lifted_plan(pending.inequality, _ellipsoid(pending), self.config.tol)


class Graded(Formulation):
    """An ellipsoid, ever more coarsely away from the optimum."""

    is_exact_at_optimum = True

    def applies(self, pending: Pending) -> bool:
        if (
            pending.focus is None
            or _ellipsoid_radius(pending) is None
            or pending.inequality.rank < 2
        ):
            return False
        return bool((pending.focus @ pending.inequality.factor).any())

    def cost(self, pending: Pending) -> float:
        return _GRADED_ROWS * pending.inequality.rank

    def plan(self, pending: Pending) -> Plan:
        return lifted_plan(
            pending.inequality, _ellipsoid(pending), self.config.tol, pending.features
        )


class KernelVertices(Formulation):
    """The paper's vertices, repaired if need be. In rank 3 they are fine only near the optimum."""

    def applies(self, pending: Pending) -> bool:
        rank, law = pending.inequality.rank, pending.inequality.law
        # Thousands of quantiles from draws, or of a sum that has atoms, take up to a minute.
        is_quick = (rank == 2 or is_smooth(law) or law.atoms is not None) and not is_dear(law)
        is_quick |= pending.focus is None
        return rank <= 1 or (rank <= LOW_RANK and is_quick and _ellipsoid_radius(pending) is None)

    def cost(self, pending: Pending) -> float:
        return (1, 2, 400, 1500)[pending.inequality.rank]

    def plan(self, pending: Pending) -> Plan:
        rank = pending.inequality.rank
        may_fit = rank == 1 or (rank == LOW_RANK and is_smooth(pending.inequality.law))
        return vertex_plan(
            pending.inequality, self.kernels, True, pending.focus if may_fit else None
        )


class KeptPoints(Formulation):
    """The points of a finite law that hold at the optimum, or their hull."""

    is_exact_at_optimum = is_joint = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None and _has_few_points(pending)

    def cost(self, pending: Pending) -> float:
        count, rank = len(pending.inequality.law.atoms.points), pending.inequality.rank
        if rank <= LOW_RANK:
            return min(count, (1, 2, 20, 100)[rank])
        return count * max(1, rank / _USUAL_LENGTH)

    def plan(self, pending: Pending) -> Plan:
        return kept_plan(pending.inequality, pending.kept_points)


class TailAverage(Formulation):
    """With no optimum. On few points the quantile is too jagged to be covered by a search."""

    def applies(self, pending: Pending) -> bool:
        return pending.focus is None and _has_few_points(pending)

    def cost(self, pending: Pending) -> float:
        return len(pending.inequality.law.atoms.points)

    def plan(self, pending: Pending) -> Plan:
        return cvar_plan(pending.inequality, self.config.samples, self.config.seed)


class Touching(Formulation):
    """The least ellipsoid that covers the quantiles, and meets them at the optimum."""

    def applies(self, pending: Pending) -> bool:
        is_other = _ellipsoid_radius(pending) is None and not _has_few_points(pending)
        return is_other and pending.inequality.rank > 1

    def cost(self, pending: Pending) -> float:
        rank = pending.inequality.rank
        search = 100 * min(rank - 1, 5) * (10 if is_dear(pending.inequality.law) else 1)
        return _LIFTED_ROWS * rank + search

    def plan(self, pending: Pending) -> Plan:
        config, inequality = self.config, pending.inequality
        few_rows = inequality.rank >= _HUGE_RANK or pending.has_integers
        return touching_plan(
            inequality, pending.focus, config.tol, few_rows, config.samples, config.seed
        )


class Square(Formulation):
    """An ellipse by four vertices. With no auxiliary variables, it suits branch and bound."""

    is_exact_at_optimum = is_floor = True

    def applies(self, pending: Pending) -> bool:
        is_ellipse = (_ellipsoid_radius(pending) or 0) > 0 and pending.inequality.rank == 2
        return pending.focus is not None and is_ellipse and pending.inequality.span.rank == 2

    def cost(self, pending: Pending) -> float:
        return 4

    def plan(self, pending: Pending) -> Plan:
        return square_plan(pending.inequality, _ellipsoid(pending), pending.features)


class HalfSpaces(Formulation):
    """The outcomes in a box that hold at the optimum. It keeps the optimum under any law."""

    is_exact_at_optimum = is_joint = is_floor = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None and not isinstance(pending.inequality.law, Wasserstein)

    def cost(self, pending: Pending) -> float:
        return 1 if pending.inequality.is_right_hand_side else pending.inequality.rank + 1

    def plan(self, pending: Pending) -> Plan:
        assert pending.optimum is not None
        inequality, (features, room, widest, _) = pending.inequality, pending.optimum
        if room > 0:  # A room that was measured on atoms may be only a guide's.
            own = float(inequality.law.frame.spread(features @ inequality.random))
            room = own * min(room / (4 * widest or 1), _GIVE) * inequality.law.continuous
        return half_space_plan(inequality, features, room, len(pending.together) or 1)


class Pinned(Formulation):
    """The optimum's own random term, or a multiple. It needs no set of outcomes that hold."""

    is_exact_at_optimum = is_joint = is_floor = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None

    def cost(self, pending: Pending) -> float:
        return 2 * pending.inequality.rank

    def plan(self, pending: Pending) -> Plan:
        return pinned_plan(pending.inequality, pending.features)


#: Those that lose least away from the optimum come first.
FORMULATIONS = (
    Tangent,
    Lifted,
    Graded,
    KernelVertices,
    KeptPoints,
    TailAverage,
    Touching,
    Square,
    HalfSpaces,
    Pinned,
)
