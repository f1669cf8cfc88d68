"""Turning whatever was given as ``distribution=`` into laws."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ..errors import ChanceError, blaming, listing
from .base import Distribution
from .elliptical import Elliptical, constant, read_frame
from .empirical import observed
from .labels import labels_of, match_labels
from .law import Law
from .marginal import describe_variable, is_variable, laws_of_variable, parameter_labels
from .sampler import Custom, Sampler


def as_laws(
    given: Any, size: int | None = None, labels: Sequence[Hashable] | None = None
) -> list[Law]:
    """Either one law of all ``size`` components, or an independent scalar law for each.

    Whatever carries labels is matched to ``labels``.
    """
    if is_variable(given) and not isinstance(given, Distribution):
        laws, keys = laws_of_variable(given), parameter_labels(given)
        if keys is not None and labels is not None:
            laws = [laws[position] for position in match_labels(labels, keys, "entry")]
        laws = laws * (size or 1) if len(laws) == 1 else laws
    elif isinstance(given, numbers.Real):
        laws = [constant(float(given))] * (size or 1)
    elif _is_list_of_marginals(given, size):
        laws = _marginals(given, labels)
    else:
        laws = [_joint_law(given, labels)]
    found = sum(law.dimension for law in laws)
    if size is not None and found != size:
        raise ChanceError(
            f"the distribution has {found} component(s), but there are {size} random quantities. "
            "Make the shapes match; observations go one to a row, with one column a quantity."
        )
    return laws


def scalar_law(given: Any) -> Law:
    """The law of one component."""
    return as_laws(given, 1)[0]


def is_one_law_for_all(given: Any) -> bool:
    """Whether each of any number of components gets an independent copy of it."""
    if is_variable(given) and not isinstance(given, Distribution):
        return len(laws_of_variable(given)) == 1
    return isinstance(given, numbers.Real)


def describe(given: Any) -> str:
    """A few words for pprint."""
    if is_variable(given) and not isinstance(given, Distribution):
        return describe_variable(given)
    if hasattr(given, "shape") and hasattr(given, "__len__"):
        return f"{len(given)} observations"
    if isinstance(given, (list, tuple, Mapping)):
        values = list(given.values() if isinstance(given, Mapping) else given)
        return f"[{', '.join([*map(describe, values[:3]), *['...'] * (len(values) > 3)])}]"
    if isinstance(given, (Law, numbers.Real)):
        return str(given)
    return type(given).__name__.removesuffix("_frozen")


def _is_list_of_marginals(given: Any, size: int | None) -> bool:
    if isinstance(given, Mapping):
        values = list(given.values())
    elif isinstance(given, (list, tuple)) or (
        getattr(given, "ndim", 0) == 1 and given.dtype == object
    ):
        values = list(given)
    else:
        return False
    if any(is_variable(value) or isinstance(value, Distribution) for value in values):
        return True
    # Several numbers for one quantity are its observations; one for each is a constant.
    numeric = all(isinstance(value, numbers.Real) for value in values)
    return numeric and (
        isinstance(given, Mapping) or (isinstance(given, (list, tuple)) and size == len(values))
    )


def _marginals(given: Any, labels: Sequence[Hashable] | None) -> list[Law]:
    keys = list(given) if isinstance(given, Mapping) else labels_of(given)
    values = list(given.values() if isinstance(given, Mapping) else given)
    if keys is not None and labels is not None:
        values = [values[position] for position in match_labels(labels, keys, "entry")]
    names = labels if labels is not None and len(labels) == len(values) else range(len(values))
    laws: list[Law] = []
    seen: dict[Hashable, Law] = {}
    for name, value in zip(names, values):
        # Equal marginals become one object, so that their constraints share a kernel.
        key = _signature(value)
        if key not in seen:
            with blaming(f"at index {name!r}"):
                seen[key] = scalar_law(value)
        laws.append(seen[key])
    return laws


def _signature(value: Any) -> Hashable:
    family = getattr(value, "dist", None)
    if type(family).__module__.endswith("_distns") and type(family).__name__.endswith("_gen"):
        parameters = (*value.args, *value.kwds.values())
        if all(isinstance(parameter, numbers.Real) for parameter in parameters):
            return type(family).__qualname__, tuple(value.kwds), parameters
    return id(value)


def _joint_law(given: Any, labels: Sequence[Hashable] | None) -> Law:
    if isinstance(given, Distribution):
        law = given if isinstance(given, Law) else Custom(given)
        return law if labels is None else law.matched(labels)
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        return Elliptical(*read_frame(given.mean, given.cov))
    if kind == "multivariate_t_frozen":
        return Elliptical(*read_frame(given.loc, given.shape), df=float(given.df))
    if kind.endswith("_frozen") and hasattr(given, "rvs"):
        return Sampler(given.rvs)
    if isinstance(given, (list, tuple, dict)) or hasattr(given, "__array__"):
        return observed(given, labels)
    choices = ["a SciPy distribution", "a list or dict of them", "a table of observations"]
    raise ChanceError(
        f"distribution={given!r} is not understood. Give one of {listing(choices)}, or an "
        "Empirical, GaussianMixture, GaussianCopula, Sampler, Moments or Distribution."
    )
