"""Whether two readings of what a user gave took the same numbers from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import dense
from ..laws.atoms import Atoms
from ..laws.density_estimate import Blurred
from ..laws.elliptical import Elliptical
from ..laws.families import ClassicFamily
from ..laws.law import Law
from ..laws.marginal import Marginal


def have_same_numbers(first: Sequence[Law], second: Sequence[Law]) -> bool:
    if len(first) != len(second):
        return False
    pairs = [(one, other) for one, other in zip(first, second) if one is not other]
    left = np.concatenate([[], *(np.ravel(x) for one, _ in pairs for x in _numbers(one))])
    right = np.concatenate([[], *(np.ravel(x) for _, other in pairs for x in _numbers(other))])
    return left.shape == right.shape and np.allclose(left, right, rtol=1e-9, atol=0)


def _numbers(law: Law) -> list[Any]:
    """Those that were copied from arrays which the user still holds."""
    if isinstance(law, Atoms):
        if law.from_data:
            return [law.points]
        # How far out a SciPy law is enumerated is our choice, and not the user's.
        return [law.masses.max(), (law.masses @ law.points).round(6)]
    if isinstance(law, Elliptical):
        return [law.frame.centre, dense(law.frame.factor)]
    if isinstance(law, Blurred):
        return [law.centres.points, *_numbers(law.blur)]
    if isinstance(law, Marginal) and isinstance(law.family, ClassicFamily):
        return law.family.of(law.entry)
    return []
