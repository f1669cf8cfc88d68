"""Every use of a random Param or a recourse Var: which are restated, and which refused."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NoReturn

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.numvalue import native_types

from ...errors import ChanceError
from .. import lookup
from ..chance.quantile_objective import QuantileObjective
from ..forms.nodes import is_mean, nodes_of
from ..forms.reader import Polynomial
from ..random.mean_term import argument_of
from ..random.means import Means
from ..random.random_param import RandomParamData
from .affine import AffineReader
from .data import noun_for
from .inputs import Inputs


class Use:
    """What one entry holds."""

    __slots__ = ("entry", "has_slopes", "means", "params", "random", "reacting", "variables")

    def __init__(self, entry: Any) -> None:
        self.entry, self.has_slopes = entry, False
        #: The Params and fixed Vars that this call makes random, RandomParams, and the
        #: coefficients of a mean that has no mark.
        self.params: list[Any] = []
        self.random: list[Any] = []
        self.means: list[Any] = []
        self.variables: list[Any] = []
        self.reacting: list[Any] = []

    @property
    def culprit(self) -> Any:
        """Something in it that only this call can restate, if there is any."""
        return next(iter(self.reacting or self.params), None)


class Uses:
    """The entries to restate. Any other use that would be taken at the mean is an error."""

    def __init__(self, declaration: Any, inputs: Inputs, reacting: ComponentMap) -> None:
        self.twins, self.inputs, self.generated = declaration.twins, inputs, declaration.generated
        self.declaration, self.records = declaration, inputs.records
        self.reacting = set(map(id, reacting))
        #: Each named Expression that was looked into, with its content.
        self.named: list[tuple[Any, Any]] = []
        #: Entries that stay as they are, and those outside the Block that hold a random Param.
        self.unchanged: list[Any] = []
        self.outside: list[Any] = []
        #: By its ``id``: each term of ``expected``, and what its argument holds; and the
        #: entries that hold it.
        self.means: dict[int, tuple[Any, Use]] = {}
        self.holders: dict[int, list[Any]] = defaultdict(list)
        self._used_variables: set[int] = set()
        self._check_params_are_present()
        self.twins.check_originals()
        self.constraints = self._sorted(inputs.constraints)
        self.objectives = self._sorted(inputs.objectives)
        self.chance_constraints = self._declared()
        for entry in inputs.unsupported:
            self._check_unsupported(self._scan(entry, self.records.expressions_of(entry)))
        for entry in inputs.outside:
            self._check_outside(self._scan(entry, inputs.held[id(entry)]))
        self.bounds = self._bounds()

    def all(self) -> list[Use]:
        return [*self.constraints, *self.objectives, *self.chance_constraints, *self.bounds]

    def restated_variables(self) -> list[Any]:
        uses = [*self.all(), *(use for _, use in self.means.values() if use.culprit is not None)]
        return list({id(each): each for use in uses for each in use.variables}.values())

    def _scan(self, entry: Any, roots: Iterable[Any]) -> Use:
        use, slopes = Use(entry), self.generated.slopes
        for node in (node for root in roots for node in nodes_of(root, into_means=False)):
            if node.is_expression_type():
                if node.is_named_expression_type():
                    self.named.append((node, node.expr))
                elif is_mean(node):
                    self._add_mean(entry, node)
            elif node.is_variable_type():
                self._used_variables.add(id(node))
                use.variables.append(node)
                if id(node) in self.reacting:
                    use.reacting.append(node)
                elif node.parent_component() is slopes:
                    use.has_slopes = True
                elif self.twins.of(node) is not None:
                    use.params.append(node)
            elif isinstance(node, RandomParamData):
                use.random.append(node)
            elif node.is_parameter_type():
                if self.twins.of(node) is not None:
                    use.params.append(node)
                elif isinstance(node.parent_component(), Means):
                    use.means.append(node)
        return use

    def _add_mean(self, entry: Any, node: Any) -> None:
        """A Param that two calls make random goes by the call whose Block holds the entry."""
        self.holders[id(node)].append(entry)
        if id(node) in self.means:
            return
        use = self._scan(entry, [argument_of(node)])
        if use.reacting or not self._is_in_another_call(entry):
            self.means[id(node)] = node, use

    def _is_in_another_call(self, entry: Any) -> bool:
        block = None if lookup.is_inside(entry, self.inputs.block) else entry.parent_block()
        while block is not None and id(block) not in self.records.blocks:
            block = block.parent_block()
        return block is not None

    def _other_restater(self, entry: Any) -> Any:
        found = self.records.restater_of(entry)
        return None if found is self.declaration else found

    def _check_params_are_present(self) -> None:
        for twin in ComponentSet(x.parent_component() for x in self.twins.quantities.values()):
            param = next(iter(twin.originals.values())).parent_component()
            if twin.parent_block() is not None and (param is None or param.parent_block() is None):
                raise ChanceError(
                    f"the data that '{twin.name}' stands for has been deleted or replaced, and a "
                    "new one is not random. Build the model again."
                )

    def _sorted(self, entries: list[Any]) -> list[Use]:
        """The Constraints or the Objectives to restate."""
        found = []
        for entry in entries:
            use = self._scan(entry, [entry.expr])
            if isinstance(entry, QuantileObjective):
                self._check_nothing_is_added(use)
            elif not self._is_taken(use):
                is_involved = use.culprit is not None or use.random
                if is_involved or entry in self.generated.retired:
                    found.append(self._checked(use))
                else:
                    self.unchanged.append(entry)
        return found

    def _declared(self) -> list[Use]:
        """The user's own chance constraints that hold a random Param or a recourse Var."""
        found = []
        for member in self.inputs.chance_constraints:
            use = self._scan(member, self.records.expressions_of(member))
            if use.culprit is not None and not self._is_taken(use):
                found.append(self._checked(use))
        return found

    def _bounds(self) -> list[Use]:
        """The Vars whose bounds may become chance constraints."""
        found = []
        for variable in self.inputs.variables:
            is_in_force = self.inputs.is_active(variable.parent_block())
            if not is_in_force and id(variable) not in self._used_variables:
                continue
            if variable.fixed and variable in self.twins.quantities:
                continue  # It is data, and its bounds limit no decision.
            bounds = [x for x in self.records.bounds_of(variable) if type(x) not in native_types]
            if bounds or id(variable) in self.reacting:
                use = self._scan(variable, [variable, *bounds])
                if not use.reacting and not lookup.is_inside(variable, self.inputs.block):
                    self._check_outside(use)
                elif (use.culprit is not None or use.random) and not self._is_taken(use):
                    found.append(self._checked(use))
        return found

    def _is_taken(self, use: Use) -> bool:
        """Whether another call restates it. It must then hold nothing of this one's."""
        if self._other_restater(use.entry) is None:
            return False
        if use.culprit is not None:
            _refuse(use, "but another make_chance call restates it. Make one call that does both.")
        return True

    def _checked(self, use: Use) -> Use:
        if use.reacting and use.has_slopes:
            _refuse(use, "beside the slopes of a decision rule. Write it with the Vars alone.")
        for quantity in use.random:
            twin = self.twins.quantities.get(quantity.original, quantity)
            if twin is not quantity and use.culprit is not None:
                _refuse(
                    use,
                    f"but another make_chance call has made '{quantity.given_name}' random in it, "
                    "as an independent quantity. Make one call that does both.",
                )
        return use

    def _check_outside(self, use: Use) -> None:
        if use.reacting and not self._is_expectation_anyway(use):
            raise ChanceError(
                f"'{_name(use.entry)}' is outside the Block, but holds the recourse Var "
                f"'{use.reacting[0].name}'. Give make_chance a Block that holds both."
            )
        if use.params and self._other_restater(use.entry) is None:
            self.outside.append(use.entry)

    def _is_expectation_anyway(self, use: Use) -> bool:
        """An objective that is linear in the rules, or made of one that was generated."""
        entry = use.entry
        if not hasattr(entry, "sense") or isinstance(entry, QuantileObjective):
            return False
        reacting = self.records.reacting.intersection(map(id, use.variables))
        moving = {*self.reacting, *reacting, *map(id, use.means)}
        if (other := self._other_restater(entry)) is not None:
            moving.update(map(id, other.twins.quantities))
        reader = AffineReader(moving)
        if all(reader.difference(term, 0) is not None for term in self.inputs.held[id(entry)]):
            return True
        return self._scan(entry, [entry.expr]).has_slopes

    def _check_nothing_is_added(self, use: Use) -> None:
        if use.culprit is not None:
            _refuse(use, "in a term that was added to its quantile. Put the term inside expr=.")

    def _check_unsupported(self, use: Use) -> None:
        if use.culprit is not None:
            _refuse(
                use,
                f"but a {use.entry.ctype.__name__} cannot be restated for every outcome. "
                "Transform it into Constraints first, or keep that out of it.",
            )


def check_means(use: Use, polynomials: list[Polynomial] | None, rules: Any) -> None:
    """A mean with no mark, as in an old pickle, took y in ``xi * y`` for a number. It may react."""
    for mean in use.means:
        sources = {id(source) for source, _ in mean.parent_component().form.quantities}
        for variable in use.reacting:
            is_product = polynomials is None or any(
                moving == id(variable) and id(mean) in factors
                for polynomial in polynomials
                for factors, moving in polynomial
            )
            if is_product and any(
                id(x.source) in sources for x, _ in rules.slopes.get(variable, ())
            ):
                raise ChanceError(
                    f"expected() took '{variable.name}' for a number, but it reacts to the same "
                    "quantities. Leave expected() out: the objective becomes its expectation."
                )


def _name(entry: Any) -> str:
    return getattr(entry, "objective", entry).name


def _refuse(use: Use, reason: str) -> NoReturn:
    kind = "the recourse Var" if use.reacting else f"the random {noun_for(use.culprit)}"
    raise ChanceError(f"'{_name(use.entry)}' holds {kind} '{use.culprit.name}', {reason}")
