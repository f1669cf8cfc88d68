"""Where plain draws do not serve a bilinear constraint, so that it is taken as any expression."""

from __future__ import annotations

from ...distributions.laws.product import independent
from ...errors import ChanceError
from ..forms.form import Form
from .ambiguity import Replaced, is_ambiguous

# Below this risk, the most plain draws that are afforded leave a margin of a third of it.
_RARE = 5e-5


def is_rare(p: float) -> bool:
    return 0 < 1 - p < _RARE


def can_be_weighted(form: Form, replaced: Replaced = None) -> bool:
    """Whether draws of its quantities can be moved into their tails."""
    return not is_ambiguous(form, replaced) and independent(form.parts(replaced)).has_scores


def has_gaps(form: Form, p: float, replaced: Replaced = None) -> bool:
    """Whether a function of its quantities has no value in some outcomes, which may then fail."""
    if not form.terms or p == 1 or is_ambiguous(form, replaced):
        return False
    try:
        if (law := form.law(replaced)).is_sampled:
            law.frame  # noqa: B018  It takes many draws.
    except ChanceError:
        return True
    return False
