"""Chance constraints for Pyomo. Importing the package registers its transformations and solver.

Only the names listed here are public.
"""

import pyomo.environ  # noqa: F401

from . import migrations, solver, transforms  # noqa: F401
from .analysis.check import check
from .analysis.frontier import frontier
from .analysis.prices import prices
from .analysis.risk_path import risk_path
from .analysis.simulation.simulate import simulate
from .components.chance.chance_constraint import ChanceConstraint
from .components.chance.probability_objective import ProbabilityObjective
from .components.chance.quantile_objective import QuantileObjective
from .components.convert.make_chance import make_chance
from .components.convert.respond import respond
from .components.expected import cvar, expected
from .components.random.random_param import RandomParam
from .components.tails.kinks import maximum, minimum
from .distributions.base import Distribution
from .distributions.inputs.around import Around
from .distributions.inputs.near import Near
from .distributions.inputs.quantiles import Quantiles
from .distributions.laws.copula import GaussianCopula
from .distributions.laws.elliptical import Moments
from .distributions.laws.empirical import Empirical
from .distributions.laws.mixture import GaussianMixture
from .distributions.laws.sampler import Sampler
from .errors import ChanceError, ChanceWarning, IrregularKernelError
from .geometry.kernel import kernel
from .version import __version__ as __version__

__all__ = [
    "Around",
    "ChanceConstraint",
    "ChanceError",
    "ChanceWarning",
    "Distribution",
    "Empirical",
    "GaussianCopula",
    "GaussianMixture",
    "IrregularKernelError",
    "Moments",
    "Near",
    "ProbabilityObjective",
    "QuantileObjective",
    "Quantiles",
    "RandomParam",
    "Sampler",
    "check",
    "cvar",
    "expected",
    "frontier",
    "kernel",
    "make_chance",
    "maximum",
    "minimum",
    "prices",
    "respond",
    "risk_path",
    "simulate",
]

# Pickles name a class or a function by its module, and this is the one that never moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
