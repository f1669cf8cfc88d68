"""Random quantities in Pyomo expressions."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from pyomo.core import Param
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.param import ParamData

from ..distributions.convert import describe
from ..errors import ChanceError, blaming
from . import pyomo_private as private
from .declaration import constructing
from .read_only import read_only
from .source import Source


class RandomParamData(ParamData):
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
                "Objective or bound."
            )

    def set_value(self, value: Any, idx: Any = None) -> None:
        raise ChanceError(
            f"RandomParam '{self.name}' cannot be given a value. Assign to its .distribution; "
            "a plain number is a constant."
        )


@ModelComponentFactory.register("Random quantities for chance constraints.")
class RandomParam(private.Described, Param):
    """Random quantities, scalar or indexed. Different RandomParams are independent.

    Args:
        *sets: The index sets, as for ``Param``.
        distribution: A SciPy distribution, a list or dict of them, a table of observations, one
            of this package's distributions, or a rule ``(model, *index)`` that returns one
            univariate distribution for each index.
        **kwargs: ``name``, ``doc`` and ``units``, as for a ``Param``.
    """

    #: The column that a scalar takes from a table, if not the one with its own name.
    column_name: str | None = None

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
            self._declared = None
            for position, index in enumerate(indices):
                member = RandomParamData(self) if self.is_indexed() else self
                member.position, member.source = position, self.source
                private.store(self, index, member)

    def source_for(self, given: Any, indices: Sequence[Any]) -> Source:
        """These quantities under the distribution ``given``."""
        if inspect.isfunction(given) or inspect.ismethod(given):
            rule, block = Initializer(given), self.parent_block()
            given = [rule(block, index) for index in indices]
            given = given if self.is_indexed() else given[0]
        name = self.column_name or self.local_name
        return Source(given, len(indices), indices if self.is_indexed() else None, name)

    @property
    def distribution(self) -> Any:
        """The distribution as it was given. Assigning to it withdraws the rows that used it."""
        return read_only(self.source.given) if self.is_constructed() else self._declared

    @distribution.setter
    def distribution(self, given: Any) -> None:
        from .lookup import transformed_users

        if not self.is_constructed():
            self._declared = given
            return
        with blaming(self):
            replacement = self.source_for(given, self.source.labels or [None] * self.source.size)
        users = transformed_users(self.model(), self.source)
        for user in users:
            user.check_rows_can_change()
        self.source.adopt(replacement)
        for user in users:
            user.activate()

    def attributes(self) -> list[tuple[str, Any]]:
        return [("Distribution", describe(self.distribution))]


class ScalarRandomParam(RandomParamData, RandomParam):
    """A single random quantity."""

    def __init__(self, *sets: Any, **kwargs: Any) -> None:
        RandomParamData.__init__(self, component=self)
        RandomParam.__init__(self, *sets, **kwargs)

    __hash__ = RandomParam.__hash__


class IndexedRandomParam(RandomParam):
    """Random quantities by index."""

    def __setitem__(self, index: Any, value: Any) -> None:
        self[index].set_value(value)


private.introduce_to_scip(RandomParamData, ScalarRandomParam)
