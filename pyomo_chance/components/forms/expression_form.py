"""The form of inequalities in which Vars and random quantities are mixed in any way."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...distributions.laws.law import Law
from ...errors import ChanceError, listing, warn
from ...expressions import estimates
from ...expressions.estimates import Unsolved
from ...expressions.inequalities import AtFeatures, Inequalities
from ...expressions.states import States
from ...expressions.tape import FEATURE, INPUTS, QUANTITY, STATE, Recorder, Step, Tape, reached
from ...stored import stored_as
from ...subproblems.estimates import Cost, Draws, Estimate
from ...subproblems.statistics import Statistic
from ..random.random_param import RandomParamData
from .by_outcome import FormByOutcome
from .comparison import structure_of
from .form import Entries, Form
from .nodes import is_mean
from .recording import Recording
from .sides import Pair


class System(NamedTuple):
    """Equalities, and as many Vars that they fix in each outcome."""

    equalities: Sequence[Pair] = ()
    states: Sequence[Any] = ()
    #: For each state: its lower and upper bound, and a guess or NaN.
    numbers: Sequence[Sequence[float]] = ()


@stored_as("form of an expression")
class ExpressionForm(FormByOutcome):
    """Its features are its Vars, mutable Params and means, each alone.

    Its entries give the weight of a feature that is only added. Any other they merely list, beside
    some quantity that the inequality holds.
    """

    _OTHERWISE = "make it linear in the random quantities"

    def __init__(self, pairs: Sequence[Pair], system: System | None = None) -> None:
        self.pairs = list(pairs)
        self.equalities, self.states, self.numbers = system or System()
        written = _Written(self.pairs, self.equalities, self.states)
        features = [(), *((factor,) for factor in written.factors)]
        entries = list(map(written.entries, written.rows))
        super().__init__(features, written.quantities, entries, written.recording.named)

    @property
    def system(self) -> System:
        return System(self.equalities, self.states, self.numbers)

    @cached_property
    def compiled(self) -> Inequalities:
        written, states = _Written(self.pairs, self.equalities, self.states), None
        if self.states:
            numbers = np.array(self.numbers, float)
            tape = Tape(written.recording.steps, written.equalities)
            states = States(tape, numbers[:, :2], numbers[:, 2])
        return Inequalities(_with_domains(written.recording, written.rows), len(self.pairs), states)

    def __deepcopy__(self, memo: dict) -> Any:
        vars(self).pop("compiled", None)  # Its external functions belong to this model.
        return super().__deepcopy__(memo)

    def at(self, law: Law, features: Array) -> AtFeatures:
        return AtFeatures(self.compiled, features, law)

    def risk(
        self, law: Law, features: Array, p: float, draws: Draws, tolerance: Array | float = 0.0
    ) -> Estimate:
        eased = AtFeatures(self.compiled._replace(tolerance=tolerance), features, law)
        found = estimates.risk_of(eased, p, draws)
        if found.unsolved.number:
            warn(self.unsolved_message(found.unsolved))
        return found.estimate

    def unsolved_message(self, unsolved: Unsolved) -> str:
        return (
            f"Newton's method found no values of {listing([each.name for each in self.states], 3)} "
            f"that keep the equalities in {unsolved.number:,} of the outcomes that were tried, "
            f"whose probability is {unsolved.mass:.2g}. Those count as failing. If such values do "
            "exist, give those Vars bounds and a starting value that are nearer to them."
        )

    def _cost(self, law: Law, features: Array, statistic: Statistic, draws: Draws) -> Cost:
        estimates.check_is_in_reach(law, statistic.p)
        return estimates.cost_of(self.at(law, features), statistic, draws)

    def other_terms(self, quantities: Sequence[Any]) -> Iterator[dict]:
        sides = [side for pair in (*self.pairs, *self.equalities) for side in pair]
        contents = [content for _, content in self.named]
        yield dict.fromkeys(enumerate(map(structure_of, [*sides, *contents, *self.states])), 1.0)


class BilinearAsExpression(ExpressionForm):
    """For where its own law would have to be sampled all the same. It lasts for one solve."""

    def __init__(self, form: Form) -> None:
        Form.__init__(self, form.features, form.quantities, form.inequalities, form.named)
        self.pairs, self.equalities, self.states, self.numbers = [], (), (), ()
        self._terms = form.terms or [(QUANTITY, k) for k in range(form.size)]

    @cached_property
    def compiled(self) -> Inequalities:
        recorder, rows = Recorder(), []
        columns = [recorder.number(1), *map(recorder.term, self._terms)]
        for entries in self.inequalities:
            by_column = defaultdict(list)
            for feature, column, number in zip(*(each.tolist() for each in entries)):
                by_column[column].append(
                    recorder.times(number, recorder.add(FEATURE, data=feature))
                )
            products = (
                recorder.add("product", recorder.add("sum", *parts), columns[column])
                for column, parts in by_column.items()
            )
            rows.append(recorder.add("sum", *products))
        return Inequalities(_with_domains(recorder, rows), len(rows))


def _with_domains(recorder: Recorder, rows: Sequence[int]) -> Tape:
    own = Tape(recorder.steps, rows)
    again = Recorder()
    again.steps = list(own.steps)
    domains = again.domains()
    return Tape(again.steps, [*own.outputs, *domains])


class _Written:
    """Some inequalities and equalities on one recording, with their inputs in order."""

    def __init__(
        self, pairs: Sequence[Pair], equalities: Sequence[Pair], states: Sequence[Any]
    ) -> None:
        self._states = {id(each): k for k, each in enumerate(states)}
        self._features: dict[int, tuple[int, Any]] = {}
        self._leaves: dict[int, RandomParamData] = {}
        self.recording = recording = Recording(self._input_of)
        self.rows = [recording.difference(*pair) for pair in pairs]
        self.equalities = [recording.difference(*pair) for pair in equalities]
        self.factors = [factor for _, factor in self._features.values()]
        by_source = defaultdict(list)
        for leaf in self._leaves.values():
            by_source[id(leaf.source)].append(leaf)
        groups = [sorted(each, key=lambda leaf: leaf.position) for each in by_source.values()]
        self.quantities = [(each[0].source, [leaf.position for leaf in each]) for each in groups]
        places = {id(leaf): k for k, leaf in enumerate(x for each in groups for x in each)}
        for k, step in enumerate(recording.steps):
            if step.name == QUANTITY:
                recording.steps[k] = Step(QUANTITY, (), places[step.data])

    def _input_of(self, node: Any) -> tuple[str, Any] | None:
        if isinstance(node, RandomParamData):
            if node.source is None:
                raise ChanceError(
                    f"RandomParam '{node.name}' is not constructed yet. Declare it on the model "
                    "first."
                )
            self._leaves[id(node)] = node
            return QUANTITY, id(node)
        if id(node) in self._states:
            return STATE, self._states[id(node)]
        # A mean stays whole, since make_chance may rewrite its inside.
        if is_mean(node) or not (node.is_expression_type() or node.is_constant()):
            return FEATURE, self._features.setdefault(id(node), (len(self._features) + 1, node))[0]
        return None

    def entries(self, row: int) -> Entries:
        steps, weights, others = self.recording.steps, defaultdict[int, float](float), []
        pending = [(row, 1.0)]
        while pending:
            place, weight = pending.pop()
            name, arguments, data = steps[place]
            if name == "sum":
                pending += [(each, weight) for each in arguments]
            elif name == "product" and steps[arguments[0]].name == "number":
                pending.append((arguments[1], weight * steps[arguments[0]].data))
            elif name == FEATURE:
                weights[data] += weight
            else:
                others.append(place)
        used = reached(steps, others)
        if any(steps[k].name == STATE for k in used):
            used |= reached(steps, self.equalities)
        inputs = {
            kind: sorted(steps[k].data for k in used if steps[k].name == kind) for kind in INPUTS
        }
        features, columns = inputs[FEATURE] or [0], [1 + k for k in inputs[QUANTITY]] or [0]
        count = max(len(features), len(columns))
        return Entries(
            np.r_[list(weights), np.resize(features, count)].astype(int),
            np.r_[np.zeros(len(weights)), np.resize(columns, count)].astype(int),
            np.r_[list(weights.values()), np.ones(count)],
        )
