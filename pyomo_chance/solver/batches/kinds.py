"""Which batch each requirement belongs to."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..reading.requirement import Requirement
from .batch import Batch, Compiled
from .independent import IndependentRows
from .joint import JointQuantile
from .plane_statistics import PlaneStatistics
from .quantiles import Quantiles
from .tail_averages import TailAverages


def batches_of(problem: Compiled) -> list[Batch]:
    """One for all the single inequalities of each statistic, and one for each joint requirement."""
    single, joint = defaultdict(list), list[Batch]()
    for number, requirement in enumerate(problem.requirements):
        if requirement.count == 1:
            single[_kind_of(requirement)].append(number)
        else:
            joint.append(IndependentRows.of(problem, number) or JointQuantile(problem, number))
    return [*(kind(problem, np.array(numbers)) for kind, numbers in single.items()), *joint]


def _kind_of(requirement: Requirement) -> type:
    if requirement.is_by_outcome:
        return PlaneStatistics
    return requirement.statistic or (TailAverages if requirement.is_term else Quantiles)
