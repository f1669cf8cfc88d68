"""``check``: the probability that each chance constraint achieves at the present values."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint

from .. import limits
from ..approximations.radial import Rays
from ..approximations.shares import standardised
from ..arrays import Array, Matrix, dense, row_norms
from ..components import lookup
from ..components.chance.ambiguity import divergence_of, is_ambiguous, with_margins, worst_law
from ..components.chance.cautions import Notices, lost_dependence
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.plain_draws import can_be_weighted, has_gaps, is_rare
from ..components.chance.probability_objective import ProbabilityBound
from ..components.chance.quantile_objective import QuantileBound
from ..components.forms.by_outcome import FormByOutcome
from ..components.forms.expression_form import BilinearAsExpression
from ..components.forms.form import Form
from ..components.host.duals import original_names
from ..components.random.source import Source
from ..distributions.inference.joint_probability import (
    Achieved,
    confidence_interval,
    exact_joint_probability,
    exact_probabilities,
    simulated_probabilities,
)
from ..distributions.laws.law import Law
from ..distributions.laws.marginal import Marginal, family_probabilities
from ..distributions.numerics.divergence import nominal_risk, worst_probability
from ..errors import ChanceError, blaming
from ..lazy import scipy
from ..progress import counted, report_progress, showing_progress
from ..subproblems.estimates import WORK, Draws
from .equalities import equality_rows
from .other_data import is_in_sample, replacements
from .report import Report, ReportRow
from .term_limits import Limit, holds_term, limits_in

# The share of the risk that counts as numerical error in a computed probability.
_RISK_NOISE = 3e-3
_MOST_DENSE = 100_000
# Added to a seed, so that the draws are not those of a solve with any usual one.
_OWN_SEEDS = 2**40
# The rays of each replicate, and how much the variance is widened for resting on so few of those.
_RAYS, _REPLICATES, _FEW_REPLICATES = 2**13, 16, 1.6


class _Case(NamedTuple):
    constraint: ChanceConstraintData
    form: Form
    #: The Kullback–Leibler radius around the law.
    divergence: float
    rows: Matrix
    #: By how much each row may be exceeded, and the rows with that taken off.
    allowed: Array
    eased: Matrix

    @property
    def is_joint(self) -> bool:
        return self.rows.shape[0] > 1


def check(
    model: Any,
    distribution: Any = None,
    *,
    tolerance: float | None = None,
    samples: int | None = None,
    seed: int = 0,
    confidence: float = 0.999,
    progress: bool = True,
) -> Report:
    """Report the probability that each chance constraint achieves at the present values.

    It uses the law itself and never the rows, so it can catch a transformation's mistakes. It also
    tests the equalities that ``make_chance`` made hold in every outcome, and lists those that fail.
    Each Constraint that limits a shortage or a ``cvar`` gets a row too, with its value and limit.

    Args:
        model: A model, a Block, a chance constraint or such a limit, or a list of those.
        distribution: Other data or another law, for a held-out test. With several RandomParams,
            give a dict or pairs from each to its own. A key may also be what ``make_chance`` made
            random, or a constraint in matrix form. Give forecast errors inside ``Around``.
        tolerance: By how much an inequality may be exceeded and still count as held. By default
            a solver's feasibility tolerance, about 1e-6, or less if the random term is tiny. A
            subproblem keeps that of its own solver.
        samples: How many fresh draws to use where no exact figure exists.
        seed: The seed of those draws.
        confidence: The level of the confidence intervals.
        progress: Whether long work shows progress on a terminal.
    """
    with blaming("check()"):
        samples = None if samples is None else limits.sample_count(samples)
        seed = limits.seed_number(seed)
        confidence = limits.confidence(confidence)
        tolerance = tolerance and limits.positive_number("tolerance", tolerance)
    is_block = hasattr(model, "component_objects") and not model.is_indexed()
    constraints, term_limits = _subjects(model, is_block)
    with blaming("check()"):
        sources = [source for each in constraints for source, _ in each.form.quantities]
        sources += [source for each in term_limits for source in each.sources]
        replaced = replacements(sources, distribution)
    notices = Notices()
    for each in constraints if replaced else ():
        with blaming(each):
            notices.add(each, lost_dependence(each.form, replaced))
    notices.issue()
    with showing_progress("check", progress):
        by_law: dict[Law, list[_Case]] = defaultdict(list)
        asked = [x for x in constraints if not isinstance(x, ProbabilityBound)]
        by_outcome = {
            id(x): own for x in asked if (own := _form_by_outcome(x, replaced)) is not None
        }
        weighted = sum(id(x) in by_outcome or is_rare(x.p) for x in asked)
        draws = Draws(seed + _OWN_SEEDS, samples, WORK / max(weighted, 1))
        for constraint in filter(lookup.is_selected, asked):
            if id(constraint) in by_outcome:
                continue
            with blaming(constraint):
                form = with_margins(constraint.form.as_written, replaced)
                # Any draws are other ones than the answer was found on.
                law = worst_law(form, constraint.p, replaced, seed + 1)
                divergence = divergence_of(form, replaced)
                by_law[law].append(_case(constraint, form, divergence, law, tolerance))
        rows: list[ReportRow] = []
        by_family = _achieved_by_family(by_law)
        for law, cases in by_law.items():
            report_progress(f"{len(rows):,} of {len(constraints):,} constraints")
            with blaming(cases[0].constraint):
                found = by_family.get(law) or _achieved(law, cases, replaced, draws, seed)
            rows += [_row(case, law, x, replaced, confidence) for case, x in zip(cases, found)]
        for constraint in counted([x for x in asked if id(x) in by_outcome], "constraint"):
            own = by_outcome[id(constraint)]
            with blaming(constraint):
                law, no_rows = own.law(replaced), np.empty((len(own.inequalities), 0))
                achieved = _by_outcome(own, law, constraint.p, draws, tolerance or 0.0)
                case = _Case(constraint, own, 0.0, no_rows, no_rows, no_rows)
                rows.append(replace(_row(case, law, achieved, replaced, confidence), _law=None))
        for limit in counted(term_limits, "limit"):
            rows.append(limit.row(replaced, samples, seed + 1, confidence, tolerance))
    return Report(rows, equality_rows(model, tolerance) if is_block else [])


def _subjects(given: Any, is_block: bool) -> tuple[list[ChanceConstraintData], list[Limit]]:
    targets = given if isinstance(given, list) and given else [given]
    if is_block or not hasattr(targets[0], "ctype"):
        return lookup.enforced(given, include_absorbed=True), limits_in(given)
    others, limited = [], []
    for target in targets:
        is_ordinary = getattr(target, "ctype", None) is Constraint
        entries = (target.values() if target.is_indexed() else [target]) if is_ordinary else ()
        found = [each for each in entries if holds_term(each.expr)]
        limited += found
        others += [] if found else [target]
    return lookup.targeted(targets[0].model(), others), list(map(Limit, limited))


def _check_values_are_current(constraint: ChanceConstraintData) -> None:
    """A Var that was substituted out of the rows has no part in the solve."""
    if constraint.expansion is None or not constraint.expansion.has_foreign_variables():
        return
    present = set(map(id, constraint.expansion.rewritten_variables() or ()))
    for variable in constraint.form.variables:
        if variable.stale and not variable.fixed and id(variable) not in present:
            raise ChanceError(
                f"'{variable.name}' was substituted out of its linear constraints, so the solve "
                "gave it no value. Copy the values back first, as update_variables() does."
            )


def _case(
    constraint: ChanceConstraintData,
    form: Form,
    divergence: float,
    law: Law,
    tolerance: float | None,
) -> _Case:
    _check_values_are_current(constraint)
    count = len(form.inequalities)
    if is_long := count > 1 and count * form.size > _MOST_DENSE:
        rows, sizes = form.evaluated_sparsely()
    else:
        rows, sizes = form.evaluated()
    allowed = (
        _solver_tolerance(form, law, sizes) if tolerance is None else np.full(count, tolerance)
    )
    if is_long:
        shifts = allowed, (np.arange(count), np.zeros(count, int))
        eased = rows - scipy.sparse.csr_array(shifts, rows.shape)
    else:
        eased = np.column_stack([rows[:, 0] - allowed, rows[:, 1:]])
    return _Case(constraint, form, divergence, rows, allowed, eased)


def _solver_tolerance(form: Form, law: Law, sizes: Matrix) -> Array:
    """By how much a solver may exceed each inequality, given the sizes of its terms in (b, a)."""
    centre, factor = law.frame
    allowed = 1e-6 + 1e-7 * (sizes @ np.r_[1, np.abs(centre)])
    scales, parameters = np.r_[0, row_norms(factor)], form.parameter_sizes()
    random_sizes, whole_sizes = sizes @ scales, sizes @ np.r_[1, scales[1:]]
    is_fixed = np.array([all(x.is_fixed() for x in each) for each in form.features])
    for k, (features, columns, values) in enumerate(form.inequalities):
        weights = np.abs(values * parameters[features])
        # The tolerance must not swallow a random term that is itself tiny.
        if (at_unit_decisions := (weights * scales[columns]).max(initial=0)) > 0:
            allowed[k] = min(allowed[k], 1e-4 * max(at_unit_decisions, random_sizes[k]))
        # A constant term shows the scale, so what is tiny throughout is not noise.
        if random_sizes[k] > 0 and weights[(columns == 0) & is_fixed[features]].sum() > 1e-14:
            allowed[k] = min(allowed[k], 1e-4 * whole_sizes[k])
    return allowed


def _achieved_by_family(by_law: dict[Law, list[_Case]]) -> dict[Law, list[Achieved]]:
    """For laws that differ only in their parameters, by one call to SciPy for all."""
    members: dict[Any, list[tuple[Marginal, _Case]]] = defaultdict(list)
    for law, cases in by_law.items():
        if isinstance(law, Marginal) and not any(case.is_joint for case in cases):
            members[law.family] += [(law, case) for case in cases]
    found: dict[Law, list[Achieved]] = defaultdict(list)
    for family, pairs in members.items():
        entries = np.array([law.entry for law, _ in pairs])
        fixed, scales = np.vstack([case.eased for _, case in pairs]).T
        for (law, _), p in zip(
            pairs, family_probabilities(family, entries, scales, -fixed).tolist()
        ):
            found[law].append(Achieved(p, law.method))
    return found


def _achieved(
    law: Law, cases: list[_Case], replaced: dict[int, Source], draws: Draws, seed: int
) -> list[Achieved]:
    """By the best method that each allows: exact, by rays, on weighted draws, or on plain ones."""
    found: dict[int, Achieved | None] = {}
    samples = draws.samples
    single = [k for k, case in enumerate(cases) if not (case.is_joint or law.is_sampled)]
    if single:
        rows = np.vstack([cases[k].eased for k in single])
        found.update(zip(single, exact_probabilities(law, rows)))
    for k, case in enumerate(cases):
        found[k] = found.get(k) or exact_joint_probability(law, case.eased)
    for k, case in enumerate(cases):
        if found[k] is None and law.elliptical_parts and samples is None:
            found[k] = _by_rays(law, dense(case.eased), seed)
        if found[k] is None and is_rare(case.constraint.p) and can_be_weighted(case.form, replaced):
            found[k] = _by_weighted_draws(case, replaced, draws)
    if rest := [k for k in found if found[k] is None]:
        risk = min(nominal_risk(cases[k].constraint.p, cases[k].divergence) or 1e-2 for k in rest)
        width = max(law.dimension, sum(cases[k].rows.shape[0] for k in rest))
        wanted = min(max(5e5, 5000 / risk), limits.MAX_SAMPLES, max(2e8 / width, 200 / risk))
        groups = [dense(cases[k].eased) for k in rest]
        found.update(zip(rest, simulated_probabilities(law, groups, samples or int(wanted), seed)))
    return [achieved for _, achieved in sorted(found.items()) if achieved is not None]


def _by_rays(law: Law, rows: Array, seed: int) -> Achieved:
    """It counts as so many trials as would give the error that its replicates show."""
    rows = standardised(law, rows).rows
    risks = [Rays(law, rows, _RAYS, (seed, 0xC4EC, k), 0).risk() for k in range(_REPLICATES)]
    risk = float(np.mean(risks))
    variance = _FEW_REPLICATES * np.var(risks, ddof=1) / _REPLICATES
    trials = np.clip(risk * (1 - risk) / max(variance, 1e-300), _RAYS * _REPLICATES, 1e10)
    return Achieved(1 - risk, "spherical-radial", int(trials))


def _by_weighted_draws(case: _Case, replaced: dict[int, Source], draws: Draws) -> Achieved:
    with blaming(case.constraint):
        form = BilinearAsExpression(case.form)
        return _by_outcome(form, form.law(replaced), case.constraint.p, draws, case.allowed)


def _form_by_outcome(constraint: Any, replaced: dict[int, Source]) -> FormByOutcome | None:
    """None if it has rows in a law, as a bilinear one has unless some outcomes lack a value."""
    with blaming(constraint):
        if (form := constraint.form).is_by_outcome:
            return form
        return BilinearAsExpression(form) if has_gaps(form, constraint.p, replaced) else None


def _by_outcome(
    form: FormByOutcome, law: Law, p: float, draws: Draws, tolerance: Array | float
) -> Achieved:
    """Weighted draws count as so many trials as would give the error that they show."""
    risk, error, upper, trials = form.risk(law, form.present_features(), p, draws, tolerance)
    if trials and not form.recourse and law.has_scores:
        variance = _FEW_REPLICATES * max(error, (upper - risk) / 4) ** 2
        of_one_trial = max(risk, upper / 2) * abs(1 - risk)
        trials = int(np.clip(of_one_trial / max(variance, 1e-300), trials, 1e13))
    return Achieved(max(1 - risk, 0), "simulation" if trials else "enumeration", trials)


def _row(
    case: _Case, law: Law, achieved: Achieved, replaced: dict[int, Source], confidence: float
) -> ReportRow:
    constraint, p = case.constraint, case.constraint.p
    sources = [source for source, _ in constraint.form.quantities]
    in_sample = law.from_data and any(
        is_in_sample(each, replaced.get(id(each), each)) for each in sources
    )
    if law.observations and not in_sample and not achieved.trials:
        achieved = Achieved(achieved.probability, "held-out", law.observations)
    lower, upper = confidence_interval(achieved, confidence)
    noise = 1e-10 if achieved.trials or achieved.method == "enumeration" else _RISK_NOISE * (1 - p)
    if is_ambiguous(case.form, replaced):
        ends = (worst_probability(x, case.divergence) for x in (achieved.probability, lower, upper))
        least, lower, upper = ends
        achieved = Achieved(least, "worst case")
    is_ok = upper >= p - noise
    if p == 1 and not (law.observations or case.form.is_by_outcome):
        with contextlib.suppress(ChanceError):  # The law to check against may be unbounded.
            eased = dense(case.eased)
            worst = case.form.support(replaced).largest(eased[:, 1:]) + eased[:, 0]
            if is_ok := bool((worst <= 0).all()):
                achieved, lower, upper = Achieved(1.0, "worst case"), 1.0, 1.0
    name = (constraint.objective if isinstance(constraint, QuantileBound) else constraint).name
    return ReportRow(
        name,
        p,
        achieved.probability,
        lower,
        upper,
        achieved.method,
        in_sample,
        case.is_joint,
        is_ok,
        law,
        case.rows,
        original_names(constraint),
    )
