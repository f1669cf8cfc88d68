"""Importance sampling, on the standard normal scores from which a law's draws are made."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ..laws.law import Law

# Beyond this score, its probability rounds to one.
_FURTHEST = 8.0
_MOST_STRETCH = 2.5


def even_scores(width: int, size: int, rng: np.random.Generator) -> Array:
    """Standard normal scores from scrambled Sobol points. ``size`` is a power of two."""
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(width, seed=rng).random(size) + 2.0**-31)


def at_scores(law: Law, scores: Array) -> Array:
    return law.from_uniform(scipy.special.ndtr(scores.clip(-_FURTHEST, _FURTHEST)))


def stretched(law: Law, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws that reach further into the tails, and the probability that each stands for.

    The scores are s times as wide. In d dimensions the share of them that counts is
    (√(2s² - 1) / s²)ᵈ, and s makes that a half.
    """
    width = law.uniform_width
    share = 0.5 ** (2 / width)
    stretch = min(((1 + (1 - share) ** 0.5) / share) ** 0.5, _MOST_STRETCH)
    scores = stretch * even_scores(width, size, rng)
    logs = width * np.log(stretch) - (1 - stretch**-2) * (scores**2).sum(axis=1) / 2
    return at_scores(law, scores), np.exp(logs) / size
