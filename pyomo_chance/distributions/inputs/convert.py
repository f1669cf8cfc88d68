"""Turning whatever was given as ``distribution=`` into laws."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import ChanceError, blaming, listing
from ...lazy import scipy
from ..base import Distribution
from ..laws.atoms import Atoms
from ..laws.density_estimate import Blurred
from ..laws.elliptical import Elliptical, constant, read_frame
from ..laws.empirical import observed
from ..laws.families import (
    ClassicFamily,
    classic_parameters,
    describe_variable,
    family_of,
    is_variable,
    parameter_labels,
    scipy_name,
)
from ..laws.law import Law
from ..laws.marginal import InvalidParameters, laws_of
from ..laws.sampler import Custom, Sampler
from .around import Around
from .foreign import as_labelled, with_observations_first
from .histories import from_dict, from_list
from .labels import labels_of, match_labels
from .long_tables import by_entry
from .near import Near
from .quantiles import Quantiles


def as_laws(
    given: Any, size: int | None = None, labels: Sequence[Hashable] | None = None
) -> list[Law]:
    """Either one law of all ``size`` components, or an independent scalar law for each.

    Whatever carries labels is matched to ``labels``.
    """
    if isinstance(given, Around):
        raise ChanceError(
            "Around needs a forecast, so it must be the whole distribution in a pair of "
            "make_chance(random=...), with any Near inside it. Elsewhere give the distribution "
            "itself."
        )
    if isinstance(given, Near):
        raise ChanceError(
            "Near must be the whole distribution of a RandomParam or a constraint. There, put it "
            "around all the quantities; shift= takes a radius for each. Elsewhere give the "
            "nominal distribution."
        )
    histories = by_entry(given, labels)
    given = from_dict(from_list(histories, size, labels), labels, was_long=histories is not given)
    given = as_labelled(with_observations_first(given, labels))
    if isinstance(given, Quantiles):
        laws = given.laws(size, labels)
    elif is_variable(given) and not isinstance(given, Distribution):
        laws, keys = laws_of(family_of(given)), parameter_labels(given)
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
        return family_of(given).size == 1
    return isinstance(given, numbers.Real) or (isinstance(given, Quantiles) and not given.labels)


def describe(given: Any) -> str:
    """A few words for pprint."""
    if isinstance(given, Near):
        return repr(given).replace("...", describe(given.law), 1)
    if is_variable(given) and not isinstance(given, Distribution):
        return describe_variable(given)
    if hasattr(given, "shape") and hasattr(given, "__len__"):
        return f"{len(given)} observations"
    if isinstance(given, (list, tuple, dict)):
        values = list(given.values() if isinstance(given, Mapping) else given)
        return f"[{', '.join([*map(describe, values[:3]), *['...'] * (len(values) > 3)])}]"
    if isinstance(given, (Law, Quantiles, numbers.Real)):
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
    if any(
        is_variable(value) or isinstance(value, (Distribution, Around, Near, Quantiles))
        for value in values
    ):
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
    # Equal marginals become one object, so that their constraints share a kernel.
    keys = [_signature(value) for value in values]
    places = dict(zip(reversed(keys), reversed(names)))
    laws: dict[Hashable, Law] = {}
    families: dict[str, list[Any]] = {}
    for key, value in dict(zip(keys, values)).items():
        if isinstance(key, tuple):
            families.setdefault(key[0], []).append(key)
        else:
            with blaming(f"at index {places[key]!r}"):
                laws[key] = scalar_law(value)
    for name, members in families.items():
        parameters = [np.array(column) for column in zip(*(key[1:] for key in members))]
        try:
            laws.update(
                zip(members, laws_of(ClassicFamily(getattr(scipy.stats, name), parameters)))
            )
        except InvalidParameters as error:
            raise ChanceError(f"at index {places[members[error.entry]]!r}: {error}") from None
    return [laws[key] for key in keys]


def _signature(value: Any) -> Hashable:
    """The name and the parameters of one of SciPy's own variables; else the object's identity."""
    if name := scipy_name(getattr(value, "dist", None)):
        parameters = classic_parameters(value)
        if all(isinstance(parameter, numbers.Real) for parameter in parameters):
            return name, *parameters
    return id(value)


def _joint_law(given: Any, labels: Sequence[Hashable] | None) -> Law:
    if isinstance(given, Distribution):
        law = given if isinstance(given, Law) else Custom(given)
        return law if labels is None else law.matched(labels)
    if isinstance(given, (np.ndarray, list, tuple, dict)) or hasattr(given, "iloc"):
        return observed(given, labels)
    if type(given) is type(scipy.stats.multivariate_normal()):
        return Elliptical(*read_frame(given.mean, given.cov))
    if type(given) is type(scipy.stats.multivariate_t()):
        return Elliptical(*read_frame(given.loc, given.shape), df=float(given.df))
    if isinstance(given, scipy.stats.gaussian_kde):
        blur = Elliptical(*read_frame(np.zeros(given.d), given.covariance))
        return Blurred(Atoms(np.array(given.dataset.T, float), given.weights.copy()), blur)
    if hasattr(given, "rvs") and not callable(given):
        return Sampler(given.rvs)
    if hasattr(given, "__array__"):
        return observed(given, labels)
    choices = ["a SciPy distribution", "a list or dict of them", "a table of observations"]
    raise ChanceError(
        f"distribution={given!r} is not understood. Give one of {listing(choices)}, or an "
        "Empirical, GaussianMixture, GaussianCopula, Quantiles, Sampler, Moments or "
        "Distribution."
    )
