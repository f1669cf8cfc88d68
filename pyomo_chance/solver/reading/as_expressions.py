"""The bilinear constraints that are better served outcome by outcome, as any expression is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...components.chance.ambiguity import is_ambiguous
from ...components.chance.plain_draws import can_be_weighted, has_gaps, is_rare
from ...components.chance.probability_objective import ProbabilityBound
from ...components.forms.expression_form import BilinearAsExpression, ExpressionForm
from ...components.forms.form import Form
from ...components.tails.term import TailTermData
from ...distributions.inference.independent_sums import lines_of
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent
from ...lazy import scipy

# Below this risk, plain draws confirm nothing. Until then they serve a model that wants duals.
_TOO_RARE = 3e-6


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


def _is_better_as_expression(form: Form, p: float, is_nonlinear: bool, wants_duals: bool) -> bool:
    if has_gaps(form, p):
        return True
    is_too_rare = 1 - p < _TOO_RARE
    is_wanted = is_nonlinear or (is_too_rare if wants_duals else is_rare(p))
    if not (p < 1 and is_wanted and can_be_weighted(form)):
        return False
    if (law := form.law()).is_sampled:
        return True
    # The route of joint rows gives duals, and among integers it soon has a plan to fall back on.
    is_integer_program = not (is_nonlinear or all(x.is_continuous() for x in form.variables))
    keeps_its_route = (wants_duals or is_integer_program) and not is_too_rare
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
