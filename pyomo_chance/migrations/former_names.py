"""Each name that formats 1 and 2 can hold, by the file that it was in."""

from __future__ import annotations

from typing import Any

from ..analysis.frontier import Frontier, FrontierPoint, frontier
from ..components.chance import chance_constraint as constraint
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.expansion import Expansion
from ..components.chance.probability_objective import ProbabilityBound, ProbabilityObjective
from ..components.chance.quantile_objective import QuantileBound, QuantileObjective
from ..components.convert.conversion import Conversion, Converted
from ..components.convert.make_chance import make_chance
from ..components.convert.replacement import Copied, Replacement
from ..components.convert.respond import respond
from ..components.convert.rules import Rules
from ..components.convert.twins import Twins
from ..components.expected import expected
from ..components.forms.form import Entries, Form
from ..components.forms.functions import Watched
from ..components.host.auxiliary import Unlisted, Unscaled
from ..components.host.guard import Guard, Tripwire
from ..components.host.statement import Statement, Statements
from ..components.random import random_param as random
from ..components.random.means import Means
from ..components.random.source import Source
from ..distributions.inputs.observations import Table
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.copula import GaussianCopula, NormalScores
from ..distributions.laws.density_estimate import Blurred
from ..distributions.laws.derived import Mapped
from ..distributions.laws.elliptical import Elliptical, Moments, WorstCase
from ..distributions.laws.empirical import Empirical
from ..distributions.laws.families import ClassicFamily, NewFamily
from ..distributions.laws.law import Projected
from ..distributions.laws.marginal import Marginal
from ..distributions.laws.mixture import GaussianMixture, NormalMixture
from ..distributions.laws.product import Product
from ..distributions.laws.sampler import Custom, Sampler
from ..distributions.numerics.frame import Frame
from ..stored import blank_normal
from . import constraints, distributions, whole_models
from .former import Relic, former, former_component, unchanged


def _chance(today: type) -> type:
    slots = constraints.FORMAT_1_SLOTS, constraints.FORMAT_2_SLOTS
    return former_component(today, constraints.fill_chance_constraint, *slots)


def _quantity(today: type) -> type:
    return former_component(today, unchanged, ("position", "source"))


class _Row(Copied):
    """It was a named tuple."""

    def __new__(cls, *fields: Any) -> Any:
        return Copied(*fields)


FORMER_NAMES: dict[str, dict[str, Any]] = {
    "components.auxiliary": {
        "_Unlisted": former_component(Unlisted),
        "_Unscaled": former_component(Unscaled),
    },
    "components.chance_constraint": {
        "ChanceConstraint": constraint.ChanceConstraint,
        "ScalarChanceConstraint": _chance(constraint.ScalarChanceConstraint),
        "IndexedChanceConstraint": former_component(
            constraint.IndexedChanceConstraint, constraints.fill_chance_constraint
        ),
    },
    "components.chance_data": {"ChanceConstraintData": _chance(ChanceConstraintData)},
    "components.conversion": {
        "Conversion": Conversion,
        "Converted": Converted,
        "Origins": whole_models.FormerOrigins,
        "Watch": whole_models.Watch,
    },
    "components.derived": {"Watched": Watched},
    "components.expansion": {"Expansion": former(Expansion, constraints.fill_expansion)},
    "components.form": {"Entries": Entries, "Form": Form},
    "components.guard": {
        "CopiedRows": constraints.CopiedRows,
        "Guard": former_component(Guard),
        "Tripwire": former_component(Tripwire, constraints.fill_tripwire),
    },
    "components.make_chance": {"make_chance": make_chance},
    "components.means": {"Means": former_component(Means), "expected": expected},
    "components.probability_objective": {
        "ProbabilityBound": _chance(ProbabilityBound),
        "ProbabilityObjective": former_component(ProbabilityObjective),
    },
    "components.quantile_objective": {
        "QuantileBound": _chance(QuantileBound),
        "QuantileObjective": former_component(QuantileObjective, constraints.fill_objective),
    },
    "components.random_param": {
        "RandomParam": random.RandomParam,
        "RandomParamData": _quantity(random.RandomParamData),
        "ScalarRandomParam": _quantity(random.ScalarRandomParam),
        "IndexedRandomParam": former_component(random.IndexedRandomParam),
    },
    "components.replacement": {"Replacement": Replacement, "Twins": Twins, "_Row": _Row},
    "components.respond": {"respond": respond},
    "components.rules": {"Rules": Rules},
    "components.source": {"Source": former(Source, distributions.fill_source)},
    "components.statement": {
        "Statement": former_component(Statement, unchanged, ("given", "member")),
        "Statements": former_component(Statements),
    },
    "components.substitution": {"Substitution": constraints.Substitution},
    "distributions.atoms": {"Atoms": Atoms},
    "distributions.cdf_table": {"CdfTable": Relic},
    "distributions.copula": {
        "GaussianCopula": former(GaussianCopula, distributions.fill_copula),
        "NormalScores": former(NormalScores, distributions.fill_copula),
    },
    "distributions.density_estimate": {"Blurred": Blurred},
    "distributions.derived": {"Mapped": Mapped},
    "distributions.elliptical": {
        "Elliptical": Elliptical,
        "Moments": Moments,
        "WorstCase": WorstCase,
    },
    "distributions.empirical": {"Empirical": Empirical},
    "distributions.families": {
        "ClassicFamily": ClassicFamily,
        "NewFamily": NewFamily,
        "_blank_normal": blank_normal,
    },
    "distributions.frame": {"Frame": Frame},
    "distributions.law": {"Frame": Frame, "Projected": Projected},
    "distributions.marginal": {
        "Marginal": former(Marginal, distributions.fill_marginal),
        "_blank_normal": blank_normal,
    },
    "distributions.mixture": {"GaussianMixture": GaussianMixture, "NormalMixture": NormalMixture},
    "distributions.observations": {"Table": Table},
    "distributions.product": {"Product": Product},
    "distributions.sampler": {"Custom": Custom, "Sampler": Sampler},
    "distributions.tables": {"Table": Table},
    "solver.frontier": {"Frontier": Frontier, "FrontierPoint": FrontierPoint, "frontier": frontier},
}
