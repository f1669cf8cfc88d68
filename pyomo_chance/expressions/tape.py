"""Expressions as a list of steps, evaluated and differentiated in all outcomes at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..distributions.numerics.terms import COMPARISONS, FUNCTIONS, Term

#: The steps that take their value from outside. Their ``data`` says which one each is.
FEATURE, QUANTITY, STATE = INPUTS = "feature", "quantity", "state"
#: By the name and the number of each input that it depends on, the derivative in that.
Gradient = dict[tuple[str, int], Any]

_BRANCHING = "max", "min", "expr_if"
_CONDITIONAL = *COMPARISONS, "==", "expr_if"
_ROUGH = *_BRANCHING, "abs", "floor", "ceil", "sin", "cos", "tan", "external"
# In about microseconds for one outcome: a step, and a call of an external function.
_STEP_WORK, _CALL_WORK = 0.003, 8.0
_DIFFERENCE = 1e-6

#: From the argument and the value of a function, its derivative.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "abs": lambda a, _: np.sign(a),
    "exp": lambda _, v: v,
    "log": lambda a, _: 1 / a,
    "log10": lambda a, _: 1 / (a * np.log(10)),
    "sqrt": lambda _, v: 0.5 / v,
    "sin": lambda a, _: np.cos(a),
    "cos": lambda a, _: -np.sin(a),
    "tan": lambda _, v: 1 + v * v,
    "sinh": lambda a, _: np.cosh(a),
    "cosh": lambda a, _: np.sinh(a),
    "tanh": lambda _, v: 1 - v * v,
    "asin": lambda a, _: 1 / np.sqrt(1 - a * a),
    "acos": lambda a, _: -1 / np.sqrt(1 - a * a),
    "atan": lambda a, _: 1 / (1 + a * a),
    "asinh": lambda a, _: 1 / np.sqrt(a * a + 1),
    "acosh": lambda a, _: 1 / np.sqrt(a * a - 1),
    "atanh": lambda a, _: 1 / (1 - a * a),
}


class Step(NamedTuple):
    #: That of an input or of a function, or "number", "divide" or "external".
    name: str
    #: The places of earlier steps.
    arguments: tuple[int, ...] = ()
    #: The number; which input it is; or the external function.
    data: Any = None


class Recorder:
    """Collects steps. Equal ones are recorded once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._places: dict[Step, int] = {}

    def add(self, name: str, *arguments: int, data: Any = None) -> int:
        step = Step(name, arguments, data)
        if step not in self._places:
            self._places[step] = len(self.steps)
            self.steps.append(step)
        return self._places[step]

    def number(self, number: float) -> int:
        return self.add("number", data=np.float64(number))

    def times(self, number: float, place: int) -> int:
        return place if number == 1 else self.add("product", self.number(number), place)

    def term(self, term: Term) -> int:
        """A function of the quantities alone."""
        name, *arguments = term
        if name == "number":
            return self.number(arguments[0])
        if name == QUANTITY:
            return self.add(QUANTITY, data=arguments[0])
        return self.add(name, *map(self.term, arguments))

    def domains(self) -> list[int]:
        """For each root, logarithm and so on: a step that is above zero where it has no value."""
        found = []
        for name, arguments, _ in list(self.steps):
            power = self.steps[arguments[1]] if name == "pow" else None
            is_root = power is not None and (power.name != "number" or power.data % 1 != 0)
            if is_root or name in ("sqrt", "log", "log10"):
                found.append(self.times(-1, arguments[0]))
            elif name in ("asin", "acos", "atanh"):
                found.append(self.add("sum", self.add("abs", arguments[0]), self.number(-1)))
        return list(dict.fromkeys(found))


class Tape:
    """The steps that some outputs need."""

    def __init__(self, steps: Sequence[Step], outputs: Sequence[int]) -> None:
        needed = sorted(reached(steps, outputs))
        places = {old: new for new, old in enumerate(needed)}
        self.steps = [
            steps[k]._replace(arguments=tuple(places[j] for j in steps[k].arguments))
            for k in needed
        ]
        self.outputs = [places[k] for k in outputs]

    @cached_property
    def is_rough(self) -> bool:
        """Whether it has kinks, jumps or waves, and so is likely to have several local optima."""
        return any(step.name in _ROUGH for step in self.steps)

    @cached_property
    def work(self) -> float:
        """In about microseconds, for one outcome."""
        calls = sum(step.name == "external" for step in self.steps)
        return _STEP_WORK * len(self.steps) + _CALL_WORK * calls

    def evaluate(self, inputs: Mapping[str, Any]) -> list[Any]:
        """The value of every step: a number, or an array by outcome. Each input is one of those."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for name, arguments, data in self.steps:
                if name == "number":
                    values.append(data)
                elif name in INPUTS:
                    values.append(inputs[name][data])
                else:
                    values.append(_applied(name, data, [values[k] for k in arguments]))
        return values

    def gradients(self, values: list[Any], kinds: Sequence[str]) -> list[Gradient]:
        """Those of the outputs in the inputs of some kinds, by the chain rule."""
        found: list[Gradient] = []
        with np.errstate(all="ignore"):
            for step, value in zip(self.steps, values):
                total: Gradient = {(step.name, step.data): 1.0} if step.name in kinds else {}
                varying = [k for k, place in enumerate(step.arguments) if found[place]]
                given = [values[place] for place in step.arguments] if varying else []
                for k in varying:
                    slope = _partial(step, k, given, value)
                    for key, inner in found[step.arguments[k]].items():
                        # A branch that is not taken may have no value.
                        is_branch = step.name in _BRANCHING
                        term = np.where(slope, inner, 0) if is_branch else slope * inner
                        total[key] = total[key] + term if key in total else term
                found.append(total)
        return [found[k] for k in self.outputs]


def reached(steps: Sequence[Step], places: Sequence[int]) -> set[int]:
    """Some steps, and all that they rest on."""
    found, pending = set(places), list(places)
    while pending:
        new = set(steps[pending.pop()].arguments) - found
        found |= new
        pending += new
    return found


def _applied(name: str, data: Any, given: list[Any]) -> Any:
    if name == "divide":
        return given[0] / given[1]
    if name == "pow":  # The operator has a quick way to squares and roots.
        return given[0] ** given[1]
    if name in _CONDITIONAL:  # A condition that has no value is not simply false.
        tested = given[:1] if name == "expr_if" else given
        return np.where(np.isnan(sum(tested)), np.nan, FUNCTIONS[name](*given))[()]
    return (data if name == "external" else FUNCTIONS[name])(*given)


def _partial(step: Step, k: int, given: list[Any], value: Any) -> Any:
    """The derivative of a step in its argument ``k``."""
    name = step.name
    if name == "sum":
        return 1.0
    if name == "product":
        return FUNCTIONS[name](1.0, *given[:k], *given[k + 1 :])
    if name == "divide":
        return (-value if k else 1) / given[1]
    if name == "pow":
        return value * np.log(given[0]) if k else given[1] * given[0] ** (given[1] - 1)
    if name in ("max", "min"):
        is_earlier = FUNCTIONS["max"](False, *(each == value for each in given[:k]))
        return (given[k] == value) & ~np.asarray(is_earlier)
    if name == "expr_if":
        return k > 0 and (given[0] != 0) == (k == 1)
    if name == "external":
        move = _DIFFERENCE * (np.abs(given[k]) + _DIFFERENCE**0.5)
        return (step.data(*given[:k], given[k] + move, *given[k + 1 :]) - value) / move
    return _SLOPES[name](given[0], value) if name in _SLOPES else 0.0
