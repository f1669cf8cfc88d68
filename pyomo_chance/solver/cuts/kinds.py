"""Which rows a batch gets. One that is not named here gets cuts and a norm, and needs no more."""

from __future__ import annotations

from ..batches.batch import Batch
from ..batches.independent import IndependentRows
from ..batches.joint import JointQuantile
from ..batches.tail_averages import TailAverages
from .approximation import Approximation
from .chance_rows import ChanceRows
from .curvature import CurvatureModel
from .held_points import HeldPoints
from .norm_model import NormModel
from .partition import Partition
from .risk_model import RiskModel
from .risk_shares import RiskShares
from .segments import Segments
from .support_rows import SupportRows


def curvature_model(batch: Batch, rows: ChanceRows) -> CurvatureModel:
    if isinstance(batch, TailAverages):
        return Segments(batch, rows)
    return RiskModel(batch, rows) if isinstance(batch, JointQuantile) else NormModel(batch, rows)


def special_rows(
    batch: Batch, rows: ChanceRows, number: int, holds_points: bool
) -> Approximation | None:
    """What takes the place of a requirement's cuts, if anything does."""
    if isinstance(batch, IndependentRows):
        return RiskShares(rows, batch)
    requirement = rows.problem.requirements[number]
    if requirement.law.is_support and not requirement.statistic:
        return SupportRows(rows, number)
    if isinstance(batch, TailAverages) and batch.is_on_table[batch.numbers.searchsorted(number)]:
        return Partition(rows, number)
    if holds_points and rows.problem.is_on_points[number]:
        return HeldPoints(rows, number)
    return None
