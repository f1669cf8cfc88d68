"""Reading chance constraints into requirements, and one sparse map from x to their coefficients."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Matrix
from ...components.chance.chance_data import ChanceConstraintData
from ...components.chance.enforcement import Enforcement, enforcement
from ...components.forms.form import Entries, Form
from ...components.tails.term import TailTermData
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent
from ...errors import blaming
from ...lazy import scipy
from ...limits import check_joint_size
from ...subproblems.planes import OfFeatures
from .deterministic import Deterministic
from .requirement import Requirement
from .shared_laws import wider_laws, with_standard_laws
from .verifier import Verifier


class Read(NamedTuple):
    requirements: list[Requirement]
    #: From x to the coefficients (b, a) of all requirements, and to the features of all forms.
    matrix: Matrix
    features: Matrix
    #: By the ``id`` of a constraint, its rows in ``features``.
    feature_rows: dict[int, slice]


def read_constraints(
    model: Deterministic,
    given: Sequence[ChanceConstraintData],
    verifier: Verifier,
    as_expressions: Mapping[int, Form],
) -> Read:
    """This adds the columns that they use to the model, and finishes it.

    Terms come last, with all that is known only outcome by outcome. By the ``id`` of some bilinear
    constraints, ``as_expressions`` has a form of that kind to use.
    """
    by_outcome = {id(x): x.form for x in given if x.form.is_by_outcome} | dict(as_expressions)
    last = [x for x in given if isinstance(x, TailTermData) or id(x) in by_outcome]
    constraints = [x for x in given if not (isinstance(x, TailTermData) or id(x) in by_outcome)]
    features, requirements, feature_rows = _Features(model), [], {}
    entries, offsets, height = [], [], 0
    enforced = [_enforcement_of(constraint) for constraint in constraints]
    forms = [constraint.form for constraint in constraints]
    wider = wider_laws([form for form, each in zip(forms, enforced) if _can_widen(form, each.law)])
    for constraint, form, (law, level, confidence, divergence) in zip(constraints, forms, enforced):
        rows = feature_rows[id(constraint)] = features.of(form, constraint)
        certain = features.certain(rows, form, law)
        for chosen, share in _parts(form, law, level):
            if not (chosen := [number for number in chosen if number not in certain]):
                continue
            inequalities, stored = [form.inequalities[number] for number in chosen], None
            if id(form) in wider and _can_widen(form, law):
                (law, moved), (which, places, numbers) = wider[id(form)], inequalities[0]
                inequalities = [Entries(which, moved[places], numbers)]
            heights = [law.dimension + 1] * len(chosen)
            if len(chosen) > 1 and not law.observations and features.are_fixed(rows, inequalities):
                inequalities, heights, stored = _packed(inequalities)
            with blaming(constraint):
                check_joint_size(sum(heights))
            p = level if share is None else 1 - share * (1 - level)
            requirements.append(
                Requirement(
                    constraint, law, p, chosen, height, confidence, share,
                    divergence=divergence, stored=stored,
                )
            )  # fmt: skip
            for inequality, own_height in zip(inequalities, heights):
                entries.append(inequality)
                offsets.append((rows.start, height))
                height += own_height
        for number, inequality in certain.items():  # Last, since the first part has the law.
            requirements.append(Requirement(constraint, independent([]), level, [number], height))
            entries.append(inequality)
            offsets.append((rows.start, height))
            height += 1
    for term in last:
        with blaming(term):
            form, law = _stand_in(term, by_outcome.get(id(term)), verifier)
        rows = feature_rows[id(term)] = features.of(form, term)
        requirements.append(
            Requirement(term, law, law.LEVEL, [0], height, form=by_outcome.get(id(term)))
        )
        entries += form.inequalities
        offsets.append((rows.start, height))
        height += 1 + law.dimension
    model.finish()
    matrix = features.matrix()
    which, places, numbers = map(np.concatenate, zip(np.empty((3, 0), int), *entries))
    shifts = np.repeat(np.reshape(offsets, (-1, 2)), [len(x.values) for x in entries], axis=0)
    index = (places + shifts[:, 1]).astype(int), (which + shifts[:, 0]).astype(int)
    weights = scipy.sparse.csr_array((numbers, index), (height, matrix.shape[0]), float)
    requirements, weights = with_standard_laws(requirements, weights)
    return Read(requirements, weights @ matrix, matrix, feature_rows)


def _stand_in(term: Any, by_outcome: Form | None, verifier: Verifier) -> tuple[Form, Any]:
    """One inequality, and what stands for its law. Outcome by outcome, a is its features."""
    if by_outcome is None:
        return term.form_over_zonoid(), term.zonoid(verifier.samples, verifier.seed)
    places = np.arange(len(term.form.features))
    form = Form(term.form.features, [], [Entries(places, places + 1, np.ones(len(places)))])
    return form, OfFeatures(len(places))


def _enforcement_of(constraint: ChanceConstraintData) -> Enforcement:
    with blaming(constraint):
        return enforcement(constraint)


def _can_widen(form: Form, law: Law) -> bool:
    """Whether it is one inequality, over the quantities themselves, that needs draws."""
    is_plain = len(form.inequalities) == 1 and form.terms is None and form.size > 0
    return is_plain and law.is_sampled and not law.observations and law is form.law()


class _Features:
    """Each feature of each form, as a combination of the model's columns."""

    def __init__(self, model: Deterministic) -> None:
        self.model, self._known = model, dict[int, slice]()
        self._starts, self._columns, self._values = [0], list[int](), list[float]()

    def of(self, form: Form, owner: ChanceConstraintData) -> slice:
        if id(form.features) not in self._known:  # Limits on one Expression share their features.
            first, written = len(self._starts) - 1, len(form.as_written.features)
            for place, feature in enumerate(form.features):
                expand = self.model.expand if place < written else self.model.expand_size
                columns, values = expand(feature, owner)
                self._columns += columns
                self._values += values
                self._starts.append(len(self._columns))
            self._known[id(form.features)] = slice(first, len(self._starts) - 1)
        return self._known[id(form.features)]

    def are_fixed(self, rows: slice, inequalities: Sequence[Entries]) -> bool:
        """Whether no random quantity multiplies a decision in these inequalities."""
        features, places, _ = map(np.concatenate, zip(*inequalities))
        random = (rows.start + np.unique(features[places > 0])).tolist()
        return not any(any(self._columns[self._starts[k] : self._starts[k + 1]]) for k in random)

    def certain(self, rows: slice, form: Form, law: Law) -> dict[int, Entries]:
        """Of joint right-hand sides, those that do not vary, as plain inequalities by number.

        Such are the nights in a year of sunshine.
        """
        is_known = not (law.observations or law.is_sampled or law.is_worst_case or law.is_support)
        if len(form.inequalities) < 2 or not (is_known and self.are_fixed(rows, form.inequalities)):
            return {}
        ends = self._starts[rows.start : rows.stop + 1]
        sizes = np.array([sum(self._values[a:b]) for a, b in itertools.pairwise(ends)])
        features, places, values = map(np.concatenate, zip(*form.inequalities))
        numbers = np.repeat(range(len(form.inequalities)), [len(x[0]) for x in form.inequalities])
        shape = len(form.inequalities), law.dimension + 1
        both = scipy.sparse.csr_array((values * sizes[features], (numbers, places)), shape)
        centre, found = np.r_[1, law.frame.centre], {}
        for number in np.flatnonzero(~law.frame.varies(both[:, 1:])).tolist():
            features, places, values = form.inequalities[number]
            found[number] = Entries(features, 0 * places, values * centre[places])
        return found

    def matrix(self) -> Matrix:
        entries = np.array(self._values, float), np.array(self._columns, int), self._starts
        return scipy.sparse.csr_array(entries, (len(self._starts) - 1, len(self.model.terms)))


def _packed(inequalities: Sequence[Entries]) -> tuple[list[Entries], list[int], Array]:
    """With only the places in (b, a) that each uses. Also how many those are, and which."""
    packed, used = [], []
    for features, places, values in inequalities:
        used.append(np.array(sorted({0, *places.tolist()})))
        packed.append(Entries(features, np.searchsorted(used[-1], places), values))
    return packed, list(map(len, used)), np.concatenate(used)


def _parts(form: Form, law: Law, p: float) -> list[tuple[list[int], float | None]]:
    """Which inequalities hold together, and their share of the risk if it is split."""
    if len(form.inequalities) == 1 or law.is_support:
        return [([number], None) for number in range(len(form.inequalities))]
    risks = form.equal_risks(p)
    random = [number for number, risk in enumerate(risks) if risk]
    parts: list[tuple[list[int], float | None]]
    parts = [([number], None) for number, risk in enumerate(risks) if not risk]
    if law.has_only_moments and len(random) > 1:
        # Moments say too little of the dependence to improve on splitting the risk.
        return parts + [([number], risks[number] / (1 - p)) for number in random]
    return parts + [(random, None)] * bool(random)
