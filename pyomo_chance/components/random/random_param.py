"""Random quantities in Pyomo expressions."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from pyomo.core import Block, Param
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.param import ParamData
from pyomo.gdp import Disjunct

from ...distributions.inputs.around import placing
from ...distributions.inputs.convert import describe, is_one_law_for_all
from ...distributions.inputs.histories import from_rule
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ..host import pyomo_private as private
from ..host.construction import constructing
from ..host.guard import transformed_users
from ..host.read_only import read_only
from ..host.statement import is_continuous
from .source import Source


@stored_as("entry of a RandomParam")
class RandomParamData(private.StoredComponent, ParamData):
    """One random quantity. It never has a value, so no solver can take it for a number."""

    __slots__ = ("position", "source")

    def __init__(self, component: Any = None) -> None:
        ParamData.__init__(self, component)
        self.position = 0
        self.source: Any = None

    def __call__(self, exception: Any = True) -> None:
        if exception:
            raise ChanceError(
                f"RandomParam '{self.name}' is random and has no value. It may appear only in a "
                "ChanceConstraint or a QuantileObjective, not in an ordinary Constraint, "
                "Objective or bound, unless inside expected(). If another transformation met it in "
                "a chance constraint, apply chance.kernel_polyhedral before that one."
            )

    @property
    def original(self) -> Any:
        """The Param that ``make_chance`` made it of; else itself."""
        originals = self.parent_component().originals
        return self if originals is None else originals.get(self, self)

    @property
    def error_kind(self) -> str | None:
        return self.parent_component().kind_of_error

    def outcome(self, own: Any, forecast: Any) -> Any:
        """What its original is when it is ``own``. Both may be numbers, arrays or expressions."""
        offset, scale = placing(self.error_kind, forecast)
        return offset + scale * own if self.error_kind else own

    def own_value(self, outcome: Any, forecast: Any) -> Any:
        """The inverse of that. A relative error of zero can be anything, and counts as none."""
        offset, scale = placing(self.error_kind, forecast)
        return (outcome - offset) / scale if scale else 0 * outcome

    @property
    def given_name(self) -> str:
        return self.original.name

    def set_value(self, value: Any, idx: Any = None) -> None:
        raise ChanceError(
            f"RandomParam '{self.name}' cannot be given a value. Assign to its .distribution; "
            "a plain number is a constant."
        )


@ModelComponentFactory.register("Random quantities for chance constraints.")
class RandomParam(private.StoredComponent, private.Described, Param):
    """Random quantities, scalar or indexed. Different RandomParams are independent.

    Args:
        *sets: The index sets, as for ``Param``.
        distribution: A SciPy distribution, a list or dict of them, a table of observations, one
            of this package's distributions, or a rule ``(model, *index)`` that returns one
            univariate distribution, or one history, for each index.
        **kwargs: ``name``, ``doc`` and ``units``, as for a ``Param``.
    """

    #: The column that a scalar takes from a table, if not the one with its own name.
    column_name: str | None = None
    #: If ``make_chance`` made it, the Param that each entry stands for.
    originals: Any = None
    #: If it is the error around those: ``"absolute"`` or ``"relative"``.
    kind_of_error: str | None = None

    def __new__(cls, *sets: Any, **kwargs: Any) -> Any:
        if cls is RandomParam:
            cls = ScalarRandomParam if private.is_scalar_declaration(sets) else IndexedRandomParam
        return object.__new__(cls)

    def __init__(self, *sets: Any, distribution: Any = None, **kwargs: Any) -> None:
        if (distribution is None) == ("rule" not in kwargs):
            raise ChanceError("RandomParam needs distribution=, such as stats.norm(0, 1).")
        self._declared = kwargs.pop("rule", distribution)
        if unknown := sorted(set(kwargs) - {"name", "doc", "units"}):
            raise ChanceError(f"RandomParam has no option '{unknown[0]}'. It takes distribution=.")
        Param.__init__(self, *sets, mutable=True, **kwargs)

    def __hash__(self) -> int:
        return id(self)

    @property
    def mutable(self) -> bool:
        # Some solver interfaces read the value of every mutable Param, used or not.
        return False

    @property
    def title(self) -> str:
        return f"RandomParam '{self.name}'"

    def construct(self, data: Any = None) -> None:
        if not private.begin_construction(self):
            return
        with constructing(self), blaming(self):
            if data:
                raise ChanceError("it cannot take values from a data file. Give distribution=.")
            if not self.index_set().isfinite():
                raise ChanceError("its index set is infinite. Index it by a finite set.")
            indices = list(self.index_set())
            self.source = self.source_for(self._declared, indices)
            self.source.owner = None if self.parent_block() is None else self
            self._keep_if_it_can_grow(self._declared)
            for position, index in enumerate(indices):
                self._store(index, position)

    def _store(self, index: Any, position: int) -> None:
        member = RandomParamData(self) if self.is_indexed() else self
        member.position, member.source = position, self.source
        private.store(self, index, member)

    def _keep_if_it_can_grow(self, given: Any) -> None:
        """A rule, or one law for all, also says what a later index would get."""
        can_grow = self.is_indexed() and (_is_rule(given) or is_one_law_for_all(given))
        # A lambda would keep the model from being pickled, so it stays only where dae may need it.
        is_needed = not _is_rule(given) or is_continuous(self.index_set()) or self.column_name
        self._declared = given if can_grow and is_needed else None

    def source_for(self, given: Any, indices: Sequence[Any]) -> Source:
        """These quantities under the distribution ``given``."""
        if _is_rule(given):
            rule, block = Initializer(given), self.parent_block()
            given = [rule(block, index) for index in indices]
            given = from_rule(given, indices) if self.is_indexed() else given[0]
        name = self.column_name or self.local_name
        return Source(given, len(indices), indices if self.is_indexed() else None, name)

    @property
    def distribution(self) -> Any:
        """The distribution as it was given. Assigning to it withdraws the rows that used it."""
        return read_only(self.source.given) if self.is_constructed() else self._declared

    @distribution.setter
    def distribution(self, given: Any) -> None:
        if not self.is_constructed():
            self._declared = given
            return
        with blaming(self):
            replacement = self.source_for(given, self.source.labels or [None] * self.source.size)
        users = transformed_users(self.model(), self.source)
        for user in users:
            user.check_rows_can_change()
        followers = [
            x
            for x in self.model().component_objects(Param, descend_into=(Block, Disjunct))
            if hasattr(x, "computed")
        ]
        with blaming(self):
            means = [each.computed({id(self.source): replacement}) for each in followers]
        self.source.adopt(replacement)
        for follower, numbers in zip(followers, means):
            follower.store_values(numbers)
        self._keep_if_it_can_grow(given)
        for user in users:
            user.activate()

    def attributes(self) -> list[tuple[str, Any]]:
        return [("Distribution", describe(self.distribution))]


@stored_as("scalar RandomParam")
class ScalarRandomParam(RandomParamData, RandomParam):
    """A single random quantity."""

    def __init__(self, *sets: Any, **kwargs: Any) -> None:
        RandomParamData.__init__(self, component=self)
        RandomParam.__init__(self, *sets, **kwargs)

    __hash__ = RandomParam.__hash__

    def adopt(self, source: Source, position: int) -> None:
        """Stand, on no block, for one component of a source."""
        private.begin_construction(self)
        self.source = source
        self._store(None, position)


@stored_as("indexed RandomParam")
class IndexedRandomParam(private.Growing, RandomParam):
    """Random quantities by index."""

    def new_entry(self, index: Any) -> RandomParamData:
        """The quantity at an index that its set has gained, as by a discretisation."""
        with blaming(self):
            if self._declared is None:
                raise ChanceError(
                    f"its distribution says nothing of the new index {index!r}. Complete or "
                    "discretise the set first, and declare the random quantities afterwards."
                )
            for new in [each for each in self.index_set() if each not in self]:
                given = self._declared
                given = Initializer(given)(self.parent_block(), new) if _is_rule(given) else given
                self.source.extend(new, given)
                self._store(new, self.source.size - 1)
        return self[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self[index].set_value(value)


def _is_rule(given: Any) -> bool:
    return inspect.isfunction(given) or inspect.ismethod(given)


def quantities_of(source: Source) -> list[RandomParamData]:
    """A leaf for each component of a source, even one that belongs to no RandomParam."""
    if source.owner is not None:
        return sorted(source.owner.values(), key=lambda quantity: quantity.position)
    quantities = []
    for position in range(source.size):
        quantities.append(ScalarRandomParam(distribution=0, name=f"ξ[{position}]"))
        quantities[-1].adopt(source, position)
    return quantities


private.introduce_to_scip(RandomParamData, ScalarRandomParam)
