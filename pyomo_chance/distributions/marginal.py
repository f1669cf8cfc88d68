"""One SciPy random variable, classic or new, as a law."""

from __future__ import annotations

import copyreg
import math
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ChanceError
from ..lazy import scipy
from .atoms import Atoms
from .cdf_table import CdfTable
from .elliptical import Elliptical
from .labels import labels_of, match_labels
from .law import Frame, Law

_SYMMETRIC_LOG_CONCAVE = {"uniform", "laplace", "logistic", "hypsecant", "semicircular", "cosine"}
_NEGLIGIBLE_TAIL = 1e-14


class Marginal(Law):
    """A continuous random variable. ``entry`` picks one out of a new-style array of them."""

    method = "formula"
    continuous = True
    dimension = 1
    uniform_width = 1

    def __init__(self, variable: Any, entry: int | None = None) -> None:
        self.variable, self.entry = variable, entry
        self.classic = hasattr(variable, "dist")
        self.family = variable.dist.name if self.classic else type(variable).__name__.lower()

    def evaluate(self, classic_name: str, new_name: str, *points: Any) -> Any:
        """Call a method that SciPy's two interfaces name differently."""
        method = getattr(self.variable, classic_name if self.classic else new_name)
        if self.entry is None:
            return method(*points)
        return method(*(np.asarray(point)[..., None] for point in points))[..., self.entry]

    def below(self, points: Any) -> Any:
        """P(X ≤ x)."""
        return self.evaluate("cdf", "cdf", points)

    def above(self, points: Any) -> Any:
        """P(X > x)."""
        return self.evaluate("sf", "ccdf", points)

    def ppf(self, levels: Any) -> Any:
        """The quantiles of X."""
        return self.evaluate("ppf", "icdf", levels)

    @cached_property
    def table(self) -> CdfTable:
        family = getattr(scipy.stats, self.family, None) if self.classic else None
        if hasattr(family, "pdf") and type(family) is type(self.variable.dist):
            *shapes, shift, scale = map(float, _classic_parameters(self.variable))
            return _standard_table(self.family, *shapes).moved(shift, scale)
        return CdfTable(self.below, self.ppf)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        if self.classic:
            return np.asarray(self.variable.rvs(size=size, random_state=rng), float)[:, None]
        return self.ppf(rng.random((size, 1)))

    def from_uniform(self, uniforms: Array) -> Array:
        return self.table.ppf(uniforms)

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        scales = directions[:, 0]
        upper, lower = self.remember(
            tuple(levels), lambda: self.ppf(np.array([levels, np.subtract(1, levels)]))[..., None]
        )
        return scales * np.where(scales > 0, upper, lower)

    def probabilities(self, directions: Array, limits: Array) -> Array:
        scales = directions[:, 0]
        points = limits / np.where(scales == 0, 1, scales)
        signed = np.where(scales > 0, self.below(points), self.above(points))
        return np.where(scales == 0, limits >= 0, signed)

    def rough_quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        return self.table.scaled_quantiles(directions[:, 0], levels)

    def cell_means(self, directions: Array, start: Array, step: Array, count: int) -> Array:
        return self.table.cell_means(directions[:, 0], start, step, count)

    @cached_property
    def moments(self) -> Frame | None:
        with np.errstate(all="ignore"):
            if self.classic:
                mean, variance = self.variable.stats("mv")
            else:
                mean, variance = self.evaluate("", "mean"), self.evaluate("", "variance")
        if not 0 < variance < math.inf:
            return None
        return Frame(np.array([float(mean)]), np.array([[math.sqrt(variance)]]))

    @cached_property
    def kurtosis(self) -> float:
        """The excess kurtosis; infinite where it does not exist or is not at hand."""
        with np.errstate(all="ignore"):
            value = float(self.variable.stats("k")) if self.classic else math.inf
        return value if value >= -2 else math.inf

    @cached_property
    def frame(self) -> Frame:
        low, lower, upper, high = self.table.ppf(np.array([0.02, 0.25, 0.75, 0.98]))
        if self.moments is not None and self.moments.factor[0, 0] <= high - low:
            return self.moments
        spread = (upper - lower) / 1.349 if self.moments is None else high - low
        return Frame(np.array([self.table.median]), np.array([[spread]]))

    @cached_property
    def is_symmetric_log_concave(self) -> bool:
        if self.family in _SYMMETRIC_LOG_CONCAVE or not self.classic:
            return self.family in _SYMMETRIC_LOG_CONCAVE
        shapes = _classic_parameters(self.variable)[:-2]
        return (
            (self.family == "beta" and shapes[0] == shapes[1] >= 1)
            or (self.family == "triang" and shapes[0] == 0.5)
            or (self.family == "truncnorm" and shapes[0] == -shapes[1])
        )

    def __repr__(self) -> str:
        return describe_variable(self.variable)


@lru_cache(maxsize=64)
def _standard_table(name: str, *shapes: float) -> CdfTable:
    """One table serves every location and scale of a SciPy family."""
    family = getattr(scipy.stats, name)
    return CdfTable(lambda x: family.cdf(x, *shapes), lambda p: family.ppf(p, *shapes))


def is_variable(given: Any) -> bool:
    """Whether this is a SciPy univariate distribution of either interface."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def describe_variable(variable: Any) -> str:
    """A short name with the parameters."""
    if not hasattr(variable, "dist"):
        return " ".join(str(getattr(variable, "name", None) or variable).split())
    parts = [*map(str, variable.args), *(f"{key}={value}" for key, value in variable.kwds.items())]
    return f"{variable.dist.name}({', '.join(parts)})"


def laws_of_variable(variable: Any) -> list[Law]:
    """One law, or one for each entry if the variable's parameters are arrays."""
    if isinstance(variable, type) or getattr(variable, "numargs", False):
        name = getattr(variable, "name", None) or variable.__name__
        raise ChanceError(f"{name} has no parameters yet. Call it with them: stats.{name}(...).")
    if hasattr(variable, "freeze"):
        variable = variable.freeze()
    if hasattr(variable, "dist"):
        given, keys = _classic_parameters(variable), parameter_labels(variable)
        if any(hasattr(parameter, "is_potentially_variable") for parameter in given):
            raise ChanceError(
                "a parameter of the distribution is a Pyomo object. Give its number, with "
                "pyo.value(); or keep it symbolic in the constraint, as mean + sd * xi."
            )
        in_order = [
            x.iloc[match_labels(keys, labels_of(x) or ())] if keys and hasattr(x, "iloc") else x
            for x in given
        ]
        parameters = np.broadcast_arrays(*in_order)
        if parameters[0].ndim == 0 or variable.dist.name == "poisson_binom":
            return [_as_law(Marginal(variable))]
        entries = zip(*(values.ravel().tolist() for values in parameters))
        return [_as_law(Marginal(variable.dist(*entry))) for entry in entries]
    if not hasattr(variable, "icdf"):
        raise ChanceError(f"{variable!r} is not a SciPy distribution. Subclass Distribution.")
    _mend_normal_pickling()
    shape = np.shape(variable.support()[0])
    if len(shape) > 1:
        raise ChanceError(f"the parameters have shape {shape}. Flatten them, one for each index.")
    return [_as_law(Marginal(variable, entry)) for entry in (range(shape[0]) if shape else [None])]


def parameter_labels(variable: Any) -> list[Hashable] | None:
    """The labels of the first Series among the parameters, which the classic interface keeps."""
    parameters = (*getattr(variable, "args", ()), *getattr(variable, "kwds", {}).values())
    return next(filter(None, map(labels_of, parameters)), None)


def _classic_parameters(variable: Any) -> list[Any]:
    """The shapes, the location and, if continuous, the scale."""
    names = [*(variable.dist.shapes or "").replace(",", " ").split(), "loc"]
    if hasattr(variable.dist, "pdf"):
        names.append("scale")
    given = {"loc": 0, "scale": 1, **dict(zip(names, variable.args)), **variable.kwds}
    return [given[name] for name in names]


def _as_law(marginal: Marginal) -> Law:
    variable = marginal.variable
    if marginal.family == "norm":
        mean, sd = map(float, _classic_parameters(variable))
        valid = math.isfinite(mean) and 0 < sd < math.inf
    else:
        with np.errstate(all="ignore"):
            lower, median, upper = marginal.ppf(np.array([0.25, 0.5, 0.75]))
        valid = bool(np.isfinite([lower, median, upper]).all())
    if not valid:
        raise ChanceError(
            f"{marginal} has invalid parameters. Check their ranges in SciPy's documentation: "
            "a scale must be positive, and a quantity that does not vary is a plain number."
        )
    if marginal.family in ("normal", "standardnormal"):
        mean, sd = marginal.evaluate("", "mean"), marginal.evaluate("", "standard_deviation")
    if marginal.family in ("norm", "normal", "standardnormal"):
        return Elliptical(np.array([float(mean)]), np.array([[float(sd)]]))
    if hasattr(getattr(variable, "dist", None), "xk"):
        points = variable.dist.xk + _classic_parameters(variable)[0]
        return _atoms(points, variable.dist.pk)
    bases = type(variable.dist if marginal.classic else variable).__mro__
    discrete = any(base.__name__ in ("rv_discrete", "DiscreteDistribution") for base in bases)
    # Steps this much finer than the spread are continuous for every purpose here.
    return _enumerated(marginal, median) if discrete and upper - lower < 20_000 else marginal


def _enumerated(marginal: Marginal, median: float) -> Atoms:
    """The atoms of an integer-spaced law, out to where the tails are negligible."""
    reaches = []
    for sign, tail in ((-1, marginal.below), (1, marginal.above)):
        reach = 16
        while reach < 2**20 and tail(median + sign * reach) > _NEGLIGIBLE_TAIL:
            reach *= 2
        reaches.append(reach)
    steps = np.arange(-reaches[0], reaches[1] + 1.0)
    origin = _classic_parameters(marginal.variable)[-1] if marginal.classic else 0
    if origin % 1:
        # SciPy's pmf is zero where a fractional location leaves a rounding error.
        masses = np.diff(marginal.below(median + np.r_[steps[0] - 1, steps] + 0.5))
    else:
        masses = marginal.evaluate("pmf", "pmf", median + steps)
    left_out = 1 - masses.sum()
    if left_out > 1e-9:
        # A power tail: pool distant atoms outward, and put the remainder farther still.
        pooled = np.ceil(1.0005 ** np.ceil(np.log(np.abs(steps) + 1e-9) / math.log(1.0005)))
        steps = np.r_[np.where(np.abs(steps) > 4096, np.sign(steps) * pooled, steps), 1e15]
        steps, owners = np.unique(steps, return_inverse=True)
        masses = np.bincount(owners, np.r_[masses, left_out])
    return _atoms(median + steps, np.where(masses > _NEGLIGIBLE_TAIL / 100, masses, 0))


def _atoms(points: Array, masses: Array) -> Atoms:
    kept = masses > 0
    return Atoms(np.asarray(points, float)[kept, None], masses[kept] / masses.sum())


def _mend_normal_pickling() -> None:
    """SciPy unpickles ``Normal(mu=100, sigma=2)`` as a standard normal, in silence."""
    if hasattr(scipy.stats, "Normal"):
        copyreg.pickle(scipy.stats.Normal, lambda normal: (_blank_normal, (), vars(normal)))


def _blank_normal() -> Any:
    _mend_normal_pickling()
    return object.__new__(scipy.stats.Normal)
