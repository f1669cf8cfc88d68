"""Reasons why a chance constraint may promise less than its author thinks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ...arrays import Array, unit_rows
from ...distributions.inference.holdout import serial_correlation
from ...distributions.laws.atoms import Atoms
from ...distributions.laws.empirical import too_few_observations
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent
from ...errors import warn
from ..forms.form import Form
from .ambiguity import Replaced, is_ambiguous
from .chance_constraint import TailTerm, unlikely
from .chance_data import ChanceConstraintData

_MOST_TABLES, _FEWEST_PAIRS = 30, 5
# Standard errors that make a correlation plain. Beyond 8,100 rows they count no finer.
_PLAIN, _MOST_ROOT = 4.5, 90
_AUTOCORRELATED = 0.25
# The extra risk, by the free directions for each failure allowed. Fitted to simulated knapsacks.
_OVERFIT, _OVERFIT_POWER = 1.0, 0.55
_NOTABLE_OVERFIT = 1.2
# A term wants so many observations in its tail for each way in which the decisions can turn it.
# Where a shortage begins is not known before the solve, so a usual service level stands for that.
_FOR_EACH_WAY, _USUAL_SERVICE = 3, 0.9


def cautions(constraint: ChanceConstraintData, law: Law, p: float) -> Iterator[str]:
    """The warnings to give whenever the constraint is transformed or solved."""
    if constraint.form.is_implied:
        return
    if constraint.p_is_mutable and p < 0.5 and constraint.ctype is not TailTerm:
        yield unlikely(p)
    yield from _beyond_forecast(constraint, p)
    if not law.from_data:
        return
    if constraint.confidence and not law.observations:
        yield (
            "its Empirical scenarios are the distribution itself, not a sample, so confidence= "
            "changes nothing. If they are equally likely observations, give the bare table."
        )
    is_term, is_vouched_for = (
        constraint.ctype is TailTerm,
        constraint.confidence and law.observations,
    )
    if is_term:
        yield from _thin_tail(constraint, law, p)
    elif not is_vouched_for and (few := too_few_observations(law, p)):
        yield few
    tables = _tables_of(constraint.form)
    if lost := lost_dependence(constraint.form):
        yield lost
    if not is_term and any(map(_is_time_series, tables[:_MOST_TABLES])):
        yield (
            "its observations are autocorrelated, so they say less than independent ones, and "
            "confidence= would promise too much. Keep only those far enough apart to be "
            "independent, such as data[::10], or model the series and give its residuals."
        )


def _tables_of(form: Form, replaced: Replaced = None) -> list[Atoms]:
    return [x for x in form.parts(replaced) if isinstance(x, Atoms) and x.observations]


def lost_dependence(form: Form, replaced: Replaced = None) -> str | None:
    """The warning, if it uses separate tables that are plainly correlated."""
    if len(tables := _tables_of(form, replaced)) < 2:
        return None
    law = independent(form.parts(replaced))
    if not law.remember("split", lambda: _move_together(_distinct(tables))):
        return None
    return (
        "its observations are in separate tables and so count as independent, but side by side "
        "they are correlated. Give one table to one indexed RandomParam to keep that, with only "
        "the rows that all the histories have."
    )


def _thin_tail(term: ChanceConstraintData, law: Law, p: float) -> Iterator[str]:
    """An optimum bends to the observations in the tail, the more so the more ways it has."""
    in_tail, ways = law.observations * (1 - (p or _USUAL_SERVICE)), _rank(term.form)
    if 0 < in_tail < _FOR_EACH_WAY * ways:
        yield (
            f"its {law.observations:,} observations are few, so its value on new data may be much "
            "higher. Test the plan with check() on held-out ones, add more, or fit a distribution."
        )


def _rank(form: Form) -> int:
    """At most so many independent combinations of quantities matter to its inequalities."""
    return sum(
        min(len(set(features[columns > 0].tolist())), len(set(columns[columns > 0].tolist())))
        for features, columns, _ in form.inequalities
    )


def _is_time_series(table: Atoms) -> bool:
    correlation = table.remember("serial", lambda: serial_correlation(table.points))
    return correlation > max(_AUTOCORRELATED, 4.5 / len(table.points) ** 0.5)


def overfitting(constraint: ChanceConstraintData, law: Law, p: float) -> float:
    """About how many times the risk asked for an in-sample optimum truly has."""
    if constraint.ctype is TailTerm:  # It has no risk, and a caution of its own.
        return 1.0
    if constraint.form.is_implied:
        return 1.0
    if constraint.confidence or not law.observations or p == 1 or too_few_observations(law, p):
        return 1.0
    if is_ambiguous(constraint.form):  # Its radius is the user's own allowance for that.
        return 1.0
    form, failures = constraint.form, law.observations * (1 - p)
    freedom = max(min(_rank(form), len(form.variables)) - 1, 0)
    return 1 + _OVERFIT * (freedom / failures) ** _OVERFIT_POWER + 1 / failures


def _likely_range(ratio: float, failures: float) -> tuple[float, float]:
    """Skewed data, a thorough search and the luck of the sample each move that ratio."""
    return 1 + (ratio - 1) / 3, 1 + 3 * (ratio - 1) + failures**-0.5


def _move_together(tables: list[Atoms]) -> bool:
    """Whether some pair is plainly correlated, or all the pairs are a little. By Fisher's z."""
    highest, of_sums = 0.0, [0.0]
    for first, second in combinations(tables, 2):
        left, right = _side_by_side(first, second)
        if len(left) > _FEWEST_PAIRS:
            left, right = (_with_sum(unit_rows((x - x.mean(axis=0)).T)) for x in (left, right))
            fisher = np.arctanh((left @ right.T).clip(-0.999999, 0.999999))
            scores = fisher * min((left.shape[1] - 3) ** 0.5, _MOST_ROOT)
            # The columns of one table may move together, so each pair of tables counts once.
            highest, of_sums = max(highest, np.abs(scores).max()), [*of_sums, scores[-1, -1]]
    return max(highest, abs(sum(of_sums)) / len(of_sums) ** 0.5) > _PLAIN


def _with_sum(rows: Array) -> Array:
    return np.vstack([rows, unit_rows(rows.sum(axis=0, keepdims=True))])


def _distinct(tables: list[Atoms]) -> list[Atoms]:
    """The same observations given twice are meant as independent copies."""
    found: dict[bytes, Atoms] = {}
    for table in tables:
        found.setdefault(table.points.tobytes(), table)
        if len(found) == _MOST_TABLES:
            break
    return list(found.values())


def _side_by_side(first: Atoms, second: Atoms) -> tuple[Array, Array]:
    """The rows that have the same labels; or else the latest of each."""
    if first.row_keys is not None and second.row_keys is not None:
        shared, left, right = np.intersect1d(first.row_keys, second.row_keys, return_indices=True)
        if len(shared) > _FEWEST_PAIRS:
            return first.points[left], second.points[right]
    count = min(len(first.points), len(second.points))
    return first.points[-count:], second.points[-count:]


def _beyond_forecast(constraint: ChanceConstraintData, p: float) -> Iterator[str]:
    """Only the tail that can break it counts, where that is plain."""
    form, entries = constraint.form, constraint.form.inequalities
    laws = [x for law in form.parts() for x in getattr(law, "marginals", [law])]
    if not any(law.known_levels for law in laws):
        return
    # A joint constraint shares its risk, and half of a CVaR lies beyond the middle of its tail.
    level = (
        (1 + p) / 2
        if constraint.ctype is TailTerm
        else 1 - min(filter(None, form.equal_risks(p)), default=1 - p)
    )
    for column, law in enumerate(laws, start=1):
        if law.known_levels is None:
            continue
        signs = {1.0, -1.0}
        if not (form.terms or form.is_by_outcome) and len(laws) == form.size:
            is_own = [each.columns == column for each in entries]
            if not any(each.features[own].any() for each, own in zip(entries, is_own)):
                signs = {np.sign(x) for each, own in zip(entries, is_own) for x in each.values[own]}
        lowest, highest = law.known_levels
        if (1 in signs and level > highest + 1e-12) or (-1 in signs and level > 1 - lowest + 1e-12):
            yield (
                f"p={p:.10g} reaches beyond its Quantiles, whose levels go from {lowest:g} to "
                f"{highest:g}. The tail out there is a guess. Add a level, or lower p."
            )
            return


class Notices:
    """Warnings gathered over many constraints, so that each kind is given once."""

    def __init__(self, can_overfit: bool = True) -> None:
        self.subjects: dict[str, list[str]] = {}
        self._can_overfit, self._overfitted = can_overfit, dict[str, tuple[float, float, float]]()

    def add(self, constraint: ChanceConstraintData, message: str | None) -> None:
        if message is not None:
            titles = self.subjects.setdefault(message, [])
            titles += [constraint.title] * (constraint.title not in titles[-1:])

    def add_cautions(
        self, constraint: ChanceConstraintData, p: float, law: Law | None = None
    ) -> None:
        law = law or constraint.form.law()
        for caution in cautions(constraint, law, p):
            self.add(constraint, caution)
        if self._can_overfit and (ratio := overfitting(constraint, law, p)) > _NOTABLE_OVERFIT:
            self._overfitted[constraint.title] = ratio, 1 - p, law.observations * (1 - p)

    def add_if_cvar(self, constraint: ChanceConstraintData) -> None:
        """For the solver, which sets the rows of any transformation aside."""
        if (
            constraint.expansion is not None
            and constraint.expansion._transformation == "chance.cvar"
        ):
            self.add(
                constraint,
                "the chance solver holds the quantile at p, and not the CVaR that chance.cvar "
                "wrote. To limit or minimise CVaR itself, write cvar(expr, p) in a Constraint or "
                "an Objective.",
            )

    def issue(self) -> None:
        if worst := sorted(self._overfitted, key=self._overfitted.__getitem__, reverse=True):
            ratio, risk, failures = self._overfitted[worst[0]]
            low, high = (min(risk * each, 1) for each in _likely_range(ratio, failures))
            self.subjects[
                f"the answer keeps p in-sample only. On new data, expect a risk of {low:.2g} to "
                f"{high:.2g} in place of {risk:.2g}. Give confidence=0.95 for an answer that holds "
                "there, or add observations."
            ] = worst
        for message, titles in self.subjects.items():
            others = f" (and {len(titles) - 1} more)" if len(titles) > 1 else ""
            warn(f"{titles[0]}{others}: {message}")
