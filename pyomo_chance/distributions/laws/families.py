"""SciPy's two interfaces behind one, for a whole array of parameters at a time."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Hashable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ChanceError
from ...lazy import scipy
from ...stored import Stored, mend_normal_pickling, stored_as
from ..inputs.foreign import as_labelled
from ..inputs.labels import labels_of, match_labels
from ..numerics.tail_integrals import TAILS, TailIntegrals

_NEW_NAMES = {"cdf": "cdf", "sf": "ccdf", "ppf": "icdf", "pmf": "pmf", "pdf": "pdf"}
_NEW_TYPES = {"Normal": "norm", "Uniform": "uniform", "Logistic": "logistic"}
# Families whose own hooks search or integrate, as the generic ones do.
_SLOW_QUANTILES, _SLOW_MOMENTS = ("ksone", "kstwo"), ("kappa4", "studentized_range")


class Family(Stored):
    """Variables of one type. A call to SciPy costs about the same for one as for thousands."""

    #: SciPy's name for the type; None for a user's own, whatever that calls itself.
    name: str | None
    size: int
    is_discrete: bool
    #: Whether SciPy has formulas for the quantiles, and for the moments.
    has_quantiles = has_moments = True
    _DERIVED = ("_quantiles",)

    def call(self, method: str, points: Any, entries: Any) -> Array:
        """``cdf``, ``sf``, ``ppf``, ``pdf`` or ``pmf``, with points and entries broadcast."""
        raise NotImplementedError

    def describe(self, entry: int) -> str:
        raise NotImplementedError

    def sample(self, entry: int, size: int, rng: np.random.Generator) -> Array:
        return self.call("ppf", rng.random(size), entry)

    def _moments(self) -> Array:
        raise NotImplementedError

    @cached_property
    def moments(self) -> Array:
        """The means and the variances, in two rows."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.array(self._moments(), float).reshape(2, -1)

    @cached_property
    def kurtoses(self) -> Array:
        """The excess kurtosis of each; infinite where it does not exist or is not at hand."""
        return np.full(self.size, np.inf)

    @cached_property
    def tail_integrals(self) -> list[TailIntegrals]:
        """Of the tails below the medians, and of those above them."""
        entries, sides = np.arange(self.size)[:, None], (("cdf", TAILS, -1), ("sf", 1 - TAILS, 1))
        with np.errstate(all="ignore"):
            return [
                TailIntegrals(partial(self.call, tail), self.call("ppf", levels, entries), sign)
                for tail, levels, sign in sides
            ]

    def support(self, entry: int) -> Array:
        """The least and the greatest value of one entry, which may be infinite."""
        return self.quantiles((0.0, 1.0), entry)

    def quantiles(self, levels: Sequence[float], entry: int) -> Array:
        """Quantiles of one entry. Those of the others are kept for when they are asked for."""
        known = vars(self).setdefault("_quantiles", {})
        key = tuple(levels)
        if key not in known:
            # With a level for each entry, working out every pair would take quadratic time.
            if len(known) > 32 or not self.has_quantiles:
                return self.call("ppf", np.array(key), entry)
            with np.errstate(all="ignore"):
                known[key] = self.call("ppf", np.array(key), np.arange(self.size)[:, None])
        return known[key][entry]


@stored_as("classic SciPy family")
class ClassicFamily(Family):
    """``parameters`` has one row for each shape, the location and, if continuous, the scale."""

    def __init__(self, generator: Any, parameters: Sequence[Array] | Array) -> None:
        self.name = scipy_name(generator)
        if self.name == "vonmises":  # Its cdf goes on rising round the circle.
            self.name = "vonmises_line"
        self.generator = getattr(scipy.stats, self.name) if self.name else generator
        self.parameters, self.size = parameters, len(parameters[0])
        self.is_discrete = isinstance(generator, scipy.stats.rv_discrete)
        base = scipy.stats.rv_discrete if self.is_discrete else scipy.stats.rv_continuous

        def has_own(*hooks: str) -> bool:
            return any(getattr(type(generator), hook) is not getattr(base, hook) for hook in hooks)

        self.has_quantiles = has_own("_ppf") and self.name not in _SLOW_QUANTILES
        self.has_moments = has_own("_stats", "_munp") and self.name not in _SLOW_MOMENTS

    def of(self, entries: Any) -> list[Any]:
        return [values[entries] for values in self.parameters]

    def call(self, method: str, points: Any, entries: Any) -> Array:
        return getattr(self.generator, method)(points, *self.of(entries))

    def sample(self, entry: int, size: int, rng: np.random.Generator) -> Array:
        return self.generator.rvs(*self.of(entry), size=size, random_state=rng)

    def support(self, entry: int) -> Array:
        edges = getattr(self.generator, "_hbins", None)
        if edges is not None:  # SciPy counts the empty bins at the ends of a histogram.
            filled = np.flatnonzero(self.generator.pdf((edges[:-1] + edges[1:]) / 2))
            shift, scale = self.of(entry)[-2:]
            return shift + scale * edges[[filled[0], filled[-1] + 1]].astype(float)
        # The lowest quantile of a discrete law is one step too low.
        return super().support(entry) + np.array([self.is_discrete, 0])

    def _moments(self) -> Array:
        return self.generator.stats(*self.parameters, moments="mv")

    @cached_property
    def kurtoses(self) -> Array:
        if not self.has_moments:
            return np.full(self.size, np.inf)
        with np.errstate(all="ignore"):
            values = np.ravel(self.generator.stats(*self.parameters, moments="k"))
        return np.where(values >= -2, values, np.inf)

    def describe(self, entry: int) -> str:
        return f"{self.generator.name}({', '.join(map(str, self.of(entry)))})"


@stored_as("new SciPy family")
class NewFamily(Family):
    """A variable of SciPy's newer interface, whose parameters may be arrays."""

    def __init__(self, variable: Any) -> None:
        mend_normal_pickling()
        self.variable, self.shape = variable, np.shape(variable.support()[0])
        if len(self.shape) > 1:
            raise ChanceError(
                f"the parameters have shape {self.shape}. Flatten them, one for each index."
            )
        self.size = self.shape[0] if self.shape else 1
        kinds = {getattr(scipy.stats, new, None): name for new, name in _NEW_TYPES.items()}
        kinds[type(scipy.stats.Normal())] = "norm"
        self.name = kinds.get(type(variable))
        # SciPy does not export the base class of its discrete variables.
        discrete = scipy.stats.Binomial.__bases__ if hasattr(scipy.stats, "Binomial") else ()
        self.is_discrete = isinstance(variable, discrete)

    def call(self, method: str, points: Any, entries: Any) -> Array:
        if self._can_be_narrowed:
            return getattr(self._narrowed(entries), _NEW_NAMES[method])(np.asarray(points, float))
        points, entries = np.broadcast_arrays(points, entries)
        values = getattr(self.variable, _NEW_NAMES[method])(np.asarray(points, float)[..., None])
        return np.take_along_axis(values, entries[..., None], axis=-1)[..., 0]

    def _narrowed(self, entries: Any) -> Any:
        """The variable for some entries alone. SciPy has no public way to index one."""
        twin, given = copy.copy(self.variable), self.variable._original_parameters
        twin._update_parameters(
            **{name: np.broadcast_to(x, self.shape)[entries] for name, x in given.items()}
        )
        return twin

    @cached_property
    def _can_be_narrowed(self) -> bool:
        """Otherwise each call works out every entry, which is right but takes quadratic time."""
        if self.size == 1:
            return False
        try:
            medians = self._narrowed(np.array([-1, 0])).icdf(0.3)
        except (AttributeError, TypeError, ValueError):
            return False
        return np.allclose(medians, self.variable.icdf(0.3)[[-1, 0]], rtol=1e-9, atol=0)

    def _moments(self) -> Array:
        return np.array([self.variable.mean(), self.variable.variance()])

    def describe(self, entry: int) -> str:
        return describe_variable(self.variable)


@cache
def _names_by_type() -> dict[type, str]:
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    found = {name: each for name, each in vars(scipy.stats).items() if isinstance(each, kinds)}
    return {type(each): name for name, each in found.items() if name != "vonmises_line"}


def scipy_name(generator: Any) -> str | None:
    """The name of one of SciPy's own families, if its type and parameters say all about it."""
    name = _names_by_type().get(type(generator))
    if name is None or _has_settings(name):
        return None
    usual = getattr(scipy.stats, name)
    is_usual = (generator.a, generator.b) == (usual.a, usual.b)
    return name if is_usual or name == "vonmises" else None


@cache
def _has_settings(name: str) -> bool:
    """Such as the ``parameterization`` of ``levy_stable``, which each instance may change."""
    kind = type(getattr(scipy.stats, name))
    public = (value for key, value in vars(kind).items() if not key.startswith("_"))
    return any(isinstance(value, (str, int, float)) for value in public)


def is_variable(given: Any) -> bool:
    """Whether this is a SciPy univariate distribution of either interface."""
    return hasattr(type(given), "ppf") or hasattr(type(given), "icdf") or _is_variable_type(given)


def _is_variable_type(given: Any) -> bool:
    return isinstance(given, type) and (hasattr(given, "ppf") or hasattr(given, "icdf"))


def describe_variable(variable: Any) -> str:
    """A short name with the parameters."""
    if not hasattr(variable, "dist"):
        return " ".join(str(getattr(variable, "name", None) or variable).split())
    parts = [*map(str, variable.args), *(f"{key}={value}" for key, value in variable.kwds.items())]
    return f"{variable.dist.name}({', '.join(parts)})"


def family_of(variable: Any) -> Family:
    """The family of one variable, with an entry for each of its array of parameters."""
    if isinstance(variable, type) or getattr(variable, "numargs", False):
        name = getattr(variable, "name", None) or variable.__name__
        raise ChanceError(f"{name} has no parameters yet. Call it with them: stats.{name}(...).")
    variable = variable.freeze() if hasattr(variable, "freeze") else variable
    if not hasattr(variable, "dist"):
        if not hasattr(variable, "icdf"):
            raise ChanceError(f"{variable!r} is not a SciPy distribution. Subclass Distribution.")
        return NewFamily(variable)
    given, keys = list(map(as_labelled, classic_parameters(variable))), parameter_labels(variable)
    if any(hasattr(parameter, "is_potentially_variable") for parameter in given):
        raise ChanceError(
            "a parameter of the distribution is a Pyomo object. Give its number, with "
            "pyo.value(); or keep it symbolic in the constraint, as mean + sd * xi."
        )
    if any(map(np.ma.is_masked, given)):
        raise ChanceError("a parameter of the distribution is masked. Give it a number.")
    if scipy_name(variable.dist) == "poisson_binom":  # Its one shape is a list.
        return ClassicFamily(variable.dist, [np.asarray(parameter)[None] for parameter in given])
    in_order = [
        x.iloc[match_labels(keys, labels_of(x) or ())] if keys and hasattr(x, "iloc") else x
        for x in given
    ]
    return ClassicFamily(variable.dist, [x.flatten() for x in np.broadcast_arrays(*in_order)])


def parameter_labels(variable: Any) -> list[Hashable] | None:
    """The labels of the first Series among the parameters, which the classic interface keeps."""
    parameters = (*getattr(variable, "args", ()), *getattr(variable, "kwds", {}).values())
    return next(filter(None, map(labels_of, parameters)), None)


def classic_parameters(variable: Any) -> list[Any]:
    """The shapes, the location and, if continuous, the scale."""
    names = [*(variable.dist.shapes or "").replace(",", " ").split(), "loc"]
    if hasattr(variable.dist, "pdf"):
        names.append("scale")
    given = {"loc": 0, "scale": 1, **dict(zip(names, variable.args)), **variable.kwds}
    return [given[name] for name in names]
