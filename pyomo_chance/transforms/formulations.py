"""The ways to write an inequality. Each says whether it applies, and what it costs."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property

from pyomo.common.config import ConfigDict

from ..approximations.cvar import cvar_plan
from ..approximations.ellipsoid import lifted_plan
from ..approximations.half_spaces import frozen, half_space_plan
from ..approximations.pinned import pinned_plan
from ..approximations.plan import Plan
from ..approximations.touching import kept_plan, square_plan, tangent_plan, touching_plan
from ..approximations.vertices import Kernels, vertex_plan
from ..arrays import Array
from ..distributions.laws.elliptical import Elliptical
from ..distributions.laws.law import Law, default_sample_size
from ..geometry.tail_average import affordable_scenarios
from .pending import Pending
from .sizes import CLOSE, GRADED_ROWS, LIFTED_ROWS, USUAL_LENGTH

#: Up to this rank, a polytope is written by its vertices.
LOW_RANK = 3
FITTED = "The linear constraints keep the point found, and are conservative away from it"
# In spreads: about how far beyond the true quantile the rows lie that are built on draws.
_SAMPLING_MARGIN = 0.03
# In spreads: the most of the optimum's room that half-spaces leave it. With none they might allow
# a single point, which a solver's rounding would miss.
_GIVE = 1e-6
# From these ranks up, the first of those costs a solver too much time. A touching ellipsoid has
# slack of its own away from the optimum, so it keeps that one for longer.
_HIGH_RANK, _HUGE_RANK = 30, 300
# Curved rows that touch a smooth quantile lose only the square of a move. After one of this
# share, which shifts the terms by at most so many spreads, that is typically 0.2% of the optimum.
_SMOOTH_LEEWAY, _SMOOTH_SHIFT = 0.05, 0.2
#: Past so many rows of half-spaces, a simplex method takes many minutes.
MOST_HALF_SPACES = 24_000


class Formulation:
    #: Whether it may lose nothing wherever the optimum lies, and so spare the preliminary solve.
    is_whole = False
    #: Whether it can hold a row of a joint constraint, on the outcomes that all rows keep.
    is_joint = False
    #: Whether it is written whatever the budget, if nothing before it in the list is.
    is_last_resort = False
    #: Whether a solver's presolve takes out nearly all of its rows.
    is_presolved = False

    def __init__(self, config: ConfigDict, kernels: Kernels, pendings: Sequence[Pending]) -> None:
        self.config, self.kernels, self.pendings = config, kernels, pendings

    def applies(self, pending: Pending) -> bool:
        raise NotImplementedError

    def rows(self, pending: Pending) -> float:
        """About how many it writes."""
        raise NotImplementedError

    def work(self, pending: Pending) -> float:
        """What it takes to build them, in units of a ten-thousandth of a second or so."""
        return 0.0

    def work_key(self, pending: Pending) -> Hashable:
        """Equal for the inequalities whose work is done once for all."""
        return pending

    def room_needed(self, pending: Pending) -> float:
        """In spreads: about how far inside its limit an optimum must be for the rows to keep it."""
        return -math.inf

    def is_promising(self, pending: Pending) -> bool:
        """A cheap test, which comes before the work of :meth:`plan`."""
        return True

    def plan(self, pending: Pending) -> Plan:
        raise NotImplementedError

    def leeway(self, pending: Pending) -> float:
        """The share by which the model's data may move before its rows lose notably."""
        assert pending.plan is not None
        accuracy = pending.plan.accuracy
        if accuracy is not None and accuracy <= max(CLOSE, self.config.tol):
            return 0.0 if pending.is_split else math.inf
        is_curved = accuracy is not None and pending.inequality.rank > 1
        if not (is_curved and pending.plan.is_focused and is_smooth(pending.inequality.law)):
            return 0.0
        return min(_SMOOTH_LEEWAY, _SMOOTH_SHIFT * pending.relative_spread)

    def caveat(self, pending: Pending) -> str:
        """Why its rows may lose some of an optimum that is not known."""
        return FITTED


def is_smooth(law: Law) -> bool:
    """Whether its quantiles are exact, and change smoothly with the direction."""
    return law.continuous and not law.is_sampled


def _quantile_work(pending: Pending) -> float:
    """For one direction among many."""
    law, p = pending.inequality.law, pending.inequality.p
    if law.is_elliptical:
        return 0.0
    if law.atoms is not None:
        work = len(law.atoms.points) * law.dimension / 60_000
    elif law.rests_on_draws or not law.continuous:
        work = 1 + default_sample_size(law, p, 6000) * law.dimension / 300_000
    else:  # Heavy tails need a lattice, whose length grows with the number of terms.
        is_quick = law.has_formula or law.has_light_tails
        work = 0.6 + law.dimension / 100 if is_quick else law.dimension / 2
    # The worst of a set of laws is found from dozens of the nominal one's quantiles.
    return 30 * work if law.is_worst_case else work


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


class Vertices(Formulation):
    """Base of those that write the vertices of a polytope around the kernel."""

    def caveat(self, pending: Pending) -> str:
        if pending.inequality.p < 0.5:
            return (
                "The linear constraints are conservative below p=0.5, and may give the answer for "
                "p=0.5"
            )
        return "The linear constraints cover a repaired kernel, which is conservative"


class Interval(Vertices):
    """In rank one the kernel has two ends. If they cross, the optimum's side is kept."""

    is_whole = True

    def applies(self, pending: Pending) -> bool:
        return pending.inequality.rank <= 1

    def rows(self, pending: Pending) -> float:
        return 0  # No last resort has fewer rows.

    def plan(self, pending: Pending) -> Plan:
        return vertex_plan(pending.inequality, self.kernels, True, pending.focus)


class Tangent(Formulation):
    """Below one half an elliptical quantile is concave, so one tangent is safe."""

    is_last_resort = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None and (_ellipsoid_radius(pending) or 0) < 0

    def rows(self, pending: Pending) -> float:
        return 1

    def plan(self, pending: Pending) -> Plan:
        return tangent_plan(pending.inequality, _ellipsoid(pending), pending.features)


class Lifted(Vertices):
    """An ellipsoid, within ``tol`` everywhere; or in high rank, ever less so from the optimum."""

    def applies(self, pending: Pending) -> bool:
        return _ellipsoid_radius(pending) is not None and pending.inequality.rank > 1

    def _touch(self, pending: Pending) -> Array | None:
        return pending.focus if pending.inequality.rank >= _HIGH_RANK else None

    def rows(self, pending: Pending) -> float:
        each = LIFTED_ROWS if self._touch(pending) is None else GRADED_ROWS
        return each * pending.inequality.rank

    def room_needed(self, pending: Pending) -> float:
        return self.config.tol / 2 if self._touch(pending) is None else -math.inf

    def plan(self, pending: Pending) -> Plan:
        law, tol = _ellipsoid(pending), self.config.tol
        return lifted_plan(pending.inequality, law, tol, self._touch(pending))


class WholeKernel(Vertices):
    """The paper's rows: the vertices of a polytope within ``tol`` of the kernel, or its repair."""

    is_whole = True

    def applies(self, pending: Pending) -> bool:
        is_lifted = pending.focus is not None and pending.inequality.law.is_elliptical
        return 1 < pending.inequality.rank <= LOW_RANK and not is_lifted

    def rows(self, pending: Pending) -> float:
        return self.kernels.size(pending.inequality)

    def work(self, pending: Pending) -> float:
        if self.kernels.has(pending.inequality):
            return 0.0
        rows, audit = self.rows(pending), 3000 if pending.inequality.rank == 3 else 400
        return rows / 2 + (rows + audit) * _quantile_work(pending)

    def work_key(self, pending: Pending) -> Hashable:
        return self.kernels.key(pending.inequality)

    def room_needed(self, pending: Pending) -> float:
        law = pending.inequality.law
        return self.config.tol / 2 if is_smooth(law) or law.atoms else _SAMPLING_MARGIN

    def is_promising(self, pending: Pending) -> bool:
        """A repair takes long in rank 3, and is no use where it would only spare a solve."""
        inequality = pending.inequality
        if inequality.rank == 2 and pending.optimum is not None:
            return True
        return is_smooth(inequality.law) and self.kernels.seems_regular(inequality)

    def plan(self, pending: Pending) -> Plan:
        return vertex_plan(pending.inequality, self.kernels)


class GradedKernel(Vertices):
    """The same in rank 3, within ``tol`` only near the optimum."""

    def applies(self, pending: Pending) -> bool:
        law, rank = pending.inequality.law, pending.inequality.rank
        is_curved = rank == 3 and is_smooth(law) and pending.inequality.p >= 0.5
        return pending.focus is not None and is_curved and not law.is_elliptical

    def rows(self, pending: Pending) -> float:
        return 1000

    def work(self, pending: Pending) -> float:
        return 1000 + 3000 * _quantile_work(pending)

    def room_needed(self, pending: Pending) -> float:
        return self.config.tol / 2

    def plan(self, pending: Pending) -> Plan:
        return vertex_plan(pending.inequality, self.kernels, True, pending.focus)


class KeptPoints(Formulation):
    """The points of a finite law that hold at the optimum, or their hull."""

    is_joint = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None and _has_few_points(pending)

    def rows(self, pending: Pending) -> float:
        count, rank = len(pending.inequality.law.atoms.points), pending.inequality.rank
        if rank <= LOW_RANK:
            return min(count, (1, 2, 20, 100)[rank])
        return count * max(1, rank / USUAL_LENGTH)

    def plan(self, pending: Pending) -> Plan:
        return kept_plan(pending.inequality, pending.kept_points)


class TailAverage(Formulation):
    """CVaR, with no optimum. On few points the quantile is too jagged for a search to cover."""

    def applies(self, pending: Pending) -> bool:
        return pending.focus is None and _has_few_points(pending)

    def rows(self, pending: Pending) -> float:
        return len(pending.inequality.law.atoms.points)

    def plan(self, pending: Pending) -> Plan:
        return cvar_plan(pending.inequality, self.config.samples, self.config.seed)

    def caveat(self, pending: Pending) -> str:
        return "The linear constraints are the CVaR polytope, which is conservative"


class Touching(Formulation):
    """The least ellipsoid that covers the quantiles, and meets them at the optimum."""

    def applies(self, pending: Pending) -> bool:
        is_other = _ellipsoid_radius(pending) is None and not _has_few_points(pending)
        return is_other and pending.inequality.rank > 1

    def rows(self, pending: Pending) -> float:
        return LIFTED_ROWS * pending.inequality.rank

    def work(self, pending: Pending) -> float:
        """Its search asks for few directions at a time, and for gradients: both cost more."""
        rank = pending.inequality.rank
        return 100 + 3 * (2 * rank + (40 if rank == 2 else 300)) * _quantile_work(pending)

    def room_needed(self, pending: Pending) -> float:
        return self.config.tol / 2 if is_smooth(pending.inequality.law) else _SAMPLING_MARGIN

    def plan(self, pending: Pending) -> Plan:
        config, inequality = self.config, pending.inequality
        few_rows = inequality.rank >= _HUGE_RANK or pending.has_integers
        return touching_plan(
            inequality, pending.focus, config.tol, few_rows, config.samples, config.seed
        )

    def caveat(self, pending: Pending) -> str:
        return "The linear constraints are an ellipsoid, which is conservative"


class Square(Formulation):
    """An ellipse by four vertices. With no auxiliary variables, it suits branch and bound."""

    is_last_resort = True

    def applies(self, pending: Pending) -> bool:
        is_ellipse = (_ellipsoid_radius(pending) or 0) > 0 and pending.inequality.rank == 2
        return pending.focus is not None and is_ellipse and pending.inequality.span.rank == 2

    def rows(self, pending: Pending) -> float:
        return 4

    def plan(self, pending: Pending) -> Plan:
        return square_plan(pending.inequality, _ellipsoid(pending), pending.features)


class HalfSpaces(Formulation):
    """The outcomes in a box that hold at the optimum. It keeps the optimum under any law."""

    is_joint = is_last_resort = True

    def applies(self, pending: Pending) -> bool:
        law = pending.inequality.law
        has_outcomes = law.has_only_moments or not law.is_worst_case
        return pending.focus is not None and has_outcomes

    def rows(self, pending: Pending) -> float:
        return 1 if pending.inequality.is_right_hand_side else pending.inequality.rank + 1

    def plan(self, pending: Pending) -> Plan:
        assert pending.optimum is not None
        inequality, (features, room, widest, _) = pending.inequality, pending.optimum
        if room > 0:  # A room that was measured on atoms may be only a guide's.
            own = float(inequality.law.frame.spread(features @ inequality.random))
            room = own * min(room / (4 * widest or 1), _GIVE) * inequality.law.continuous
        return half_space_plan(inequality, features, room, len(pending.together) or 1)


class Frozen(HalfSpaces):
    """The same with the random terms fixed, in a model that would have too many half-spaces.

    Rounding may then lose the optimum, so these rows must be tested.
    """

    is_presolved = True

    @cached_property
    def _is_needed(self) -> bool:
        turning = (each for each in self.pendings if each.inequality.rank > 1)
        return sum(self.rows(each) for each in turning) > MOST_HALF_SPACES

    def applies(self, pending: Pending) -> bool:
        return pending.will_be_tested and self._is_needed and super().applies(pending)

    def plan(self, pending: Pending) -> Plan:
        return frozen(super().plan(pending), pending.features)


class Pinned(Formulation):
    """The optimum's own random term, or a multiple. It needs no set of outcomes that hold."""

    is_joint = is_last_resort = True

    def applies(self, pending: Pending) -> bool:
        return pending.focus is not None

    def rows(self, pending: Pending) -> float:
        return 2 * pending.inequality.rank

    def plan(self, pending: Pending) -> Plan:
        return pinned_plan(pending.inequality, pending.features)


#: Those that lose least away from the optimum come first.
FORMULATIONS: tuple[type[Formulation], ...] = (
    Interval,
    Tangent,
    Lifted,
    WholeKernel,
    GradedKernel,
    KeptPoints,
    TailAverage,
    Touching,
    Square,
    Frozen,
    HalfSpaces,
    Pinned,
)
