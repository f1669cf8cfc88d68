"""What ``make_chance`` returns for a whole model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentSet

from ...result_table import ResultTable, shown_fields
from ...stored import Stored, stored_as
from .derivation import Derivation


@stored_as("Converted")
@dataclass(frozen=True)
class Converted(Stored):
    """What became of one component."""

    #: The name of the component.
    name: str
    #: One of: random; rule; decided afresh, seeing all; state; chance constraint; held jointly;
    #: in a subproblem; holds in every outcome; expectation; unchanged; outside, at the Param's
    #: value.
    became: str
    #: How many of its entries did.
    count: int
    #: The name of what was generated for them, if anything.
    generated: str
    #: The generated component itself.
    component: Any = field(default=None, repr=False, compare=False)


@stored_as("Conversion")
class Conversion(ResultTable[Converted]):
    """A :class:`Converted` for each thing that became of a component."""

    _HEADINGS = ("component", "became", "entries", "generated")
    _MOST_SHOWN = 40

    def __getitem__(self, key: Any) -> Converted:
        """By position; or, by a component or its name, the first thing that became of it."""
        return self.rows[key] if isinstance(key, int) else self._named(key)

    def _columns(self) -> list[str]:
        return shown_fields(Converted)

    def _cells(self, row: Converted) -> Sequence[str]:
        return row.name, row.became, f"{row.count:,}", row.generated

    def _summary(self) -> str:
        count = sum(row.count for row in self.rows if row.became == "chance constraint")
        if inside := sum(row.count for row in self.rows if row.became == "in a subproblem"):
            return f"make_chance put {inside:,} constraint{'s' * (inside != 1)} into subproblems"
        if joined := sum(row.count for row in self.rows if row.became == "held jointly"):
            return f"make_chance wrote one chance constraint for {joined:,} limits together"
        return f"make_chance wrote {count:,} chance constraint{'s' * (count != 1)}"


def table_of(declaration: Any, derivation: Derivation) -> Conversion:
    """What became of each component, in a derivation that has been applied."""
    counts: Counter[tuple[int, str, int]] = Counter()
    parts: dict[Hashable, tuple[Any, Any]] = {}
    for entry, became, generated in _fates(declaration, derivation):
        key = id(entry.parent_component()), became, id(generated)
        counts[key] += 1
        parts[key] = entry.parent_component(), generated
    rows = []
    for key, count in counts.items():
        component, generated = parts[key]
        name = "" if generated is None else generated.name
        owner = getattr(component, "objective", component)
        rows.append(Converted(owner.name, key[1], count, name, generated))
    return Conversion(rows)


def _fates(declaration: Any, derivation: Derivation) -> Iterator[tuple[Any, str, Any]]:
    generated, uses = declaration.generated, derivation.uses
    for param, quantity in declaration.twins.quantities.items():
        yield param, "random", quantity.parent_component()
    reacting = {id(variable.parent_component()) for variable in derivation.reacting}
    for variable in derivation.listed:
        if variable in derivation.subproblems:
            yield variable, "decided afresh, seeing all", None
        elif derivation.subproblems.is_state(variable):
            yield variable, "state", None
        elif id(variable.parent_component()) in reacting:
            yield variable, "rule", generated.slopes
    for component, always in generated.always.items():
        yield from ((component, "holds in every outcome", always) for _ in always.balances)
    for chance in generated.chance_constraints:
        yield from ((x, "chance constraint", chance) for x in chance.replacement.originals.values())
    if generated.joint is not None:
        yield from ((x.original, "held jointly", generated.joint) for x in derivation.limits)
    holder = generated.subproblems if generated.joint is None else generated.joint
    inside = [x for part in derivation.subproblems.parts for x in part.constraints]
    inside += ComponentSet(
        x
        for each in derivation.holdings
        if not each.restatement.form.recourse
        for x in each.originals
    )
    yield from ((entry, "in a subproblem", holder) for entry in inside)
    for part in derivation.subproblems.with_states:
        yield from ((entry, "holds in every outcome", None) for entry in part.equalities)
    for member in generated.restated:
        yield member, "chance constraint", member.parent_component()
    for use in uses.objectives:
        expectation = generated.expected.get(use.entry)
        yield use.entry, "expectation", expectation and expectation.objective
    yield from ((entry, "outside, at the Param's value", None) for entry in uses.outside)
    yield from ((entry, "unchanged", None) for entry in uses.unchanged)
