"""The bilinear constraints that are better served outcome by outcome, as any expression is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...components.chance.ambiguity import Replaced, is_ambiguous
from ...components.chance.probability_objective import ProbabilityBound
from ...components.forms.expression_form import BilinearAsExpression, ExpressionForm
from ...components.forms.form import Form
from ...components.tails.term import TailTermData
from ...distributions.inference.independent_sums import lines_of
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent
from ...errors import ChanceError
from ...lazy import scipy

#: Below this risk, the most plain draws that are afforded leave a margin of a third of it.
RARE_RISK = 5e-5
# Below this they confirm nothing. Until then they serve a model that wants duals.
_TOO_RARE = 3e-6
# The draws in which each function must have a value.
_TRIED = 4096


def as_expressions(
    constraints: Sequence[Any], needs_slsqp: bool, wants_duals: bool
) -> dict[int, ExpressionForm]:
    """By the ``id`` of each. One with exact quantiles keeps its own route, which proves.

    That of a sampled one has plain draws, and cuts that suit a linear program.
    """
    forms = [each.form for each in constraints]
    has_expressions = any(form.is_by_outcome and not form.recourse for form in forms)
    plain = [x for x in constraints if not (isinstance(x, TailTermData) or x.form.is_by_outcome)]
    plain = [x for x in plain if x.form.size and not is_ambiguous(x.form)]
    chosen = [
        x
        for x in plain
        if _is_better_as_expression(x.form, x.p, has_expressions or needs_slsqp, wants_duals)
    ]
    if chosen or has_expressions:  # One search must then see all that is maximised or tested.
        is_tested = any(each.confidence for each in constraints)
        chosen += [x for x in plain if isinstance(x, ProbabilityBound)]
        chosen += [x for x in plain if is_tested and independent(x.form.parts()).observations]
    return {id(each): BilinearAsExpression(each.form) for each in chosen}


def has_gaps(form: Form, replaced: Replaced = None) -> bool:
    """Whether a function of its quantities has no value in some outcomes, which then fail."""
    if not form.terms:
        return False
    try:
        if (law := form.law(replaced)).is_sampled:
            law.draws(_TRIED, seed=0)
    except ChanceError:
        return True
    return False


def _is_better_as_expression(form: Form, p: float, is_nonlinear: bool, wants_duals: bool) -> bool:
    if p == 1:
        return False
    if has_gaps(form):
        return True
    is_wanted = is_nonlinear or 1 - p < (_TOO_RARE if wants_duals else RARE_RISK)
    if not (is_wanted and independent(form.parts()).has_scores):
        return False
    if (law := form.law()).is_sampled:
        return True
    # The route of joint rows gives duals, and among integers it soon has a plan to fall back on.
    is_integer_program = not (is_nonlinear or all(x.is_continuous() for x in form.variables))
    keeps_its_route = (wants_duals or is_integer_program) and 1 - p >= _TOO_RARE
    return not keeps_its_route and _rows_need_draws(form, law)


def _rows_need_draws(form: Form, law: Law) -> bool:
    """Whether it is joint, and neither rays nor independent sums give its probability."""
    if len(form.inequalities) < 2 or law.elliptical_parts or not law.continuous:
        return False
    features = np.r_[1, np.random.default_rng(0).uniform(1, 2, len(form.features) - 1)]
    rows = np.repeat(np.arange(len(form.inequalities)), [len(x.values) for x in form.inequalities])
    which, columns, values = map(np.concatenate, zip(*form.inequalities))
    shape = len(form.inequalities), 1 + law.dimension
    directions = scipy.sparse.csr_array((values * features[which], (rows, columns)), shape)[:, 1:]
    directions = directions[np.flatnonzero(law.frame.varies(directions))]
    return directions.shape[0] > 1 and lines_of(law, directions, may_oppose=True) is None
