"""The most risk that a quantity with mean zero and variance one can have past a point.

These are the sharp one-sided bounds of Cantelli, of Chebyshev for a symmetric quantity, of
Vysochanskij and Petunin for a unimodal one, and of Gauss for one that is both.
"""

from __future__ import annotations

from typing import Any

import numpy as np

_ROOT_3 = 3**0.5


def worst_radius(p: Any, unimodal: bool, symmetric: bool) -> Any:
    """The least point that every such quantity stays below with probability ``p``."""
    risk = 1 - np.asarray(p, float)
    if unimodal and symmetric:
        near = _ROOT_3 * np.maximum(1 - 2 * risk, 0)
        return np.where(risk <= 1 / 6, np.sqrt(2 / (9 * risk)), near)[()]
    if unimodal:
        squares = np.where(risk <= 1 / 6, 4 / (9 * risk) - 1, 3 * (1 - risk) / (1 + 3 * risk))
        return np.sqrt(squares)[()]
    if symmetric:
        return np.where(risk < 0.5, np.sqrt(1 / (2 * risk)), 0.0)[()]
    return np.sqrt(p / risk)[()]


def worst_risk(radius: Any, unimodal: bool, symmetric: bool) -> Any:
    """The inverse of that."""
    point = np.clip(radius, 1e-150, 1e150)
    square = point**2
    if unimodal and symmetric:
        risk = np.where(square >= 4 / 3, 2 / (9 * square), (1 - point / _ROOT_3) / 2)
    elif unimodal:
        risk = np.where(square >= 5 / 3, 4 / 9, 1 - square / 3) / (1 + square)
    else:
        risk = np.minimum(0.5 / square, 0.5) if symmetric else 1 / (1 + square)
    return np.where(np.less(radius, 0), 1.0, risk)


def worst_shortage(scores: Any, unimodal: bool, symmetric: bool) -> tuple[Any, Any]:
    """The most that E max(z - k, 0) can be, after minus its slope in k.

    In general it is Scarf's bound, which also serves for a quantity that is only unimodal.
    """
    k = np.abs(scores)
    if not symmetric:
        root = np.hypot(1, k)
        risks, shortages = 1 / (2 * root * (root + k)), 1 / (2 * (root + k))
    elif unimodal:  # The worst is uniform, with an atom at zero from k = 1 / √3 on.
        far, near = np.maximum(k, 1 / _ROOT_3), _ROOT_3 - k
        risks = np.where(k < far, near / (2 * _ROOT_3), 1 / (9 * far**2))
        shortages = np.where(k < far, near**2 / (4 * _ROOT_3), 1 / (9 * far))
    else:  # The worst has two points, and one at zero from k = 1 / 2 on.
        far = np.maximum(k, 0.5)
        risks, shortages = 1 / (8 * far**2), np.where(k < far, (1 - k) / 2, 1 / (8 * far))
    return np.where(scores < 0, 1 - risks, risks), shortages + k * (scores < 0)
