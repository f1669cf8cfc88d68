"""The deterministic part of a model, compiled to matrices once."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Constraint, NonNegativeReals, SOSConstraint, Var, maximize
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from ...arrays import Array, Matrix
from ...components import lookup
from ...components.chance.always import Balance
from ...components.forms.form import Feature, feature_expression
from ...errors import ChanceError, listing
from ...lazy import scipy
from .nonlinear import Nonlinear

# A row may be missed by this share of its terms, which is a solver's usual tolerance.
_ROW_TOLERANCE = 2e-6
# Bounds from here up stand for infinity.
_ENDLESS = 1e15
_MOST_DENSE = 3000
# In an engine's unit: the least cost that it is sure to resolve, and the largest that it is given.
_LEAST_COST, _MOST_COST = 1e-3, 1e6
# A Var with no near bound is taken to move by at most this many times the model's largest number.
_REACH = 10
# A cost is hardly paid if the whole objective is below this share of it.
_HARDLY = 1e-3
_PROPAGATIONS = 3


class Deterministic:
    """Minimise ``cost @ x + x @ hessian @ x / 2`` with ``row_lower <= matrix @ x <= row_upper``.

    Column 0 is the constant 1. The others are the free Vars and any nonlinear features. Whatever
    does not fit this form is in ``nonlinear``.
    """

    def __init__(self, model: Any) -> None:
        self.name = model.name
        self.terms: list[Any] = [1.0]
        self._columns: dict[int, int] = {}
        self.nonlinear = Nonlinear(model, self.terms)
        #: For each column that is the square of another, that other; and whether cuts tie them.
        self.squares: dict[int, int] = {}
        self.cuts_squares, self._square_columns = False, dict[int, int]()
        #: For each column that is the size of a linear term, the first of the rows that bound it.
        self._sizes: dict[int, int] = {}
        objectives = lookup.check_objectives(model)
        if len(objectives) > 1:
            raise ChanceError(
                "the model has more than one active objective: "
                f"{listing([each.name for each in objectives])}. Deactivate all but one."
            )
        self.objective: Any = objectives[0] if objectives else None
        self.sign = -1 if objectives and objectives[0].sense == maximize else 1
        self._cost: tuple[list[int], list[float]] = [], []
        self._squares: list[tuple[int, int, float]] = []
        if objectives:
            self._read_objective()
        #: The Constraint behind each row; None for the slopes of an equality, and for sizes.
        self.constraints: list[Any] = []
        self._entries: tuple[list[float], list[int], list[int]] = [], [], [0]
        self._sides: list[tuple[float, float]] = []
        for constraint in lookup.ordinary(model, Constraint):
            self._read_constraint(constraint)
        for balance in lookup.unbuilt(model):
            self._read_balance(balance)
        for ordered_set in model.component_data_objects(SOSConstraint, active=True):
            self.nonlinear.ordered_sets.append(ordered_set)
            self._add_columns_of(sum(ordered_set.get_variables()))

    def _read_objective(self) -> None:
        objective = self.objective
        repn = self._repn(objective, objective.expr, quadratic=True)
        if repn.nonlinear_expr is not None:
            self.nonlinear.objective = objective
            self._add_columns_of(objective.expr)
            return
        self._cost = self._linear_part(repn)
        for (first, second), weight in zip(repn.quadratic_vars, repn.quadratic_coefs):
            self._squares.append((self.column(first), self.column(second), self.sign * weight))

    def _read_constraint(self, constraint: Any) -> None:
        try:
            low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        except ChanceError:
            lookup.check_deterministic(constraint)
            raise
        repn = self._repn(constraint, body, quadratic=False)
        if not repn.is_linear():
            self.nonlinear.constraints.append(constraint)
            self._add_columns_of(body)
            return
        values, indices, starts = self._entries
        indices += map(self.column, repn.linear_vars)
        values += repn.linear_coefs
        starts.append(len(indices))
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        self._sides.append((low - repn.constant, high - repn.constant))
        self.constraints.append(constraint)

    def _read_balance(self, balance: Balance) -> None:
        """Its features are linear, so each is a multiple of one column or of none."""
        owner = lookup.Titled(balance.original)
        features = [self.expand(feature, owner) for feature in balance.form.features]
        rows: dict[int, dict[int, float]] = {number: {} for number in balance.columns()}
        for feature, number, weight in zip(*(x.tolist() for x in balance.form.inequalities[0])):
            for column, factor in zip(*features[feature]) if number in rows else ():
                rows[number][column] = rows[number].get(column, 0.0) + weight * factor
        values, indices, starts = self._entries
        for number, row in rows.items():
            self._sides.append((-row.pop(0, 0.0),) * 2)
            indices += row
            values += row.values()
            starts.append(len(indices))
            self.constraints.append(None if number else balance.original)

    @staticmethod
    def _repn(component: Any, expr: Any, quadratic: bool) -> Any:
        repn = lookup.standard_repn(component, expr, quadratic)
        if repn.nonlinear_expr is not None:
            lookup.check_deterministic(component)
        return repn

    def _linear_part(self, repn: Any) -> tuple[list[int], list[float]]:
        columns, values = [self.column(var) for var in repn.linear_vars], list(repn.linear_coefs)
        return ([*columns, 0], [*values, repn.constant]) if repn.constant else (columns, values)

    def _add_columns_of(self, expr: Any) -> None:
        for variable in identify_variables(expr, include_fixed=False):
            self.column(variable)

    def column(self, term: Any) -> int:
        """The column of a Var or a nonlinear feature, added if it is new."""
        column = self._columns.get(id(term))
        if column is None:
            column = self._columns[id(term)] = len(self.terms)
            self.terms.append(term)
        return column

    def expand(self, feature: Feature, owner: Any) -> tuple[list[int], list[float]]:
        """A feature as a combination of columns, at the present values of the Params."""
        if not feature:
            return [0], [1.0]
        if len(feature) == 1 and feature[0].is_variable_type() and not feature[0].fixed:
            return [self.column(feature[0])], [1.0]
        expr = feature_expression(feature)
        repn = generate_standard_repn(expr)
        pairs = repn.quadratic_vars
        if repn.nonlinear_expr is None and pairs and all(a is b for a, b in pairs):
            columns, values = self._linear_part(repn)
            return columns + [self._square(x, owner) for x, _ in pairs], values + list(
                repn.quadratic_coefs
            )
        if not repn.is_linear():
            self._add_columns_of(expr)
            self.nonlinear.features[self.column(expr)] = owner
            return [self.column(expr)], [1.0]
        columns, values = self._linear_part(repn)
        if not math.isfinite(sum(values)):
            raise ChanceError(
                f"{owner.title}: '{expr}' is NaN or infinite. Give it a finite value."
            )
        return columns, values

    def expand_size(self, feature: Feature, owner: Any) -> tuple[list[int], list[float]]:
        """The same for an ``abs`` that only tightens, so that a bound on it will do."""
        inner = feature[0].args[0]
        repn = generate_standard_repn(inner, quadratic=False)
        if not repn.is_linear() or not repn.linear_vars:
            return self.expand(feature, owner)
        columns, values = self._linear_part(repn)
        low, high = compute_bounds_on_expr(inner)
        for sign, end in ((1, low), (-1, high)):
            if end is not None and sign * end >= 0:
                return columns, [sign * each for each in values]
        size = Var(within=NonNegativeReals)
        size.construct()
        self._sizes[column := self.column(size)] = len(self._sides)
        for sign in (1, -1):
            self._entries[0].extend([*(sign * each for each in values), -1.0])
            self._entries[1].extend([*columns, column])
            self._entries[2].append(len(self._entries[1]))
            self._sides.append((-math.inf, 0.0))
            self.constraints.append(None)
        return [column], [1.0]

    def _square(self, variable: Any, owner: Any) -> int:
        root = self.column(variable)
        if root not in self._square_columns:
            column = self._square_columns[root] = self.column(variable**2)
            self.squares[column], self.nonlinear.features[column] = root, owner
        return self._square_columns[root]

    def finish(self) -> None:
        """Build the arrays, once every column is known."""
        width = len(self.terms)
        self.cost = self.sign * np.bincount(np.array(self._cost[0], int), self._cost[1], width)
        self.cost = self.cost.astype(float)
        self.hessian: Matrix = None
        if self._squares:
            rows, columns, weights = zip(*self._squares)
            half = scipy.sparse.csr_array((weights, (rows, columns)), (width, width), float)
            self.hessian = scipy.sparse.csr_array(half + half.T)
        values, indices, starts = self._entries
        entries = np.array(values, float), np.array(indices, int), starts
        self.matrix = scipy.sparse.csr_array(entries, shape=(len(self._sides), width))
        self.row_lower, self.row_upper = np.array(self._sides, float).reshape(-1, 2).T
        is_finite = np.isfinite(self.matrix.data).all() and np.isfinite(self.cost).all()
        if not is_finite or np.isnan(self._sides).any():
            raise ChanceError("the model has a NaN or infinite coefficient. Give finite numbers.")
        #: Each Var is its column times ``scales``, and each row its Constraint over ``row_scales``.
        self.scales, self.row_scales = np.ones(width), np.ones(len(self._sides))
        own = ((k, term) for k, term in enumerate(self.terms) if k and k not in self._sizes)
        self.variables = [(k, term) for k, term in own if term.is_variable_type()]
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        self.integer = np.zeros(width, bool)
        self.lower[0] = self.upper[0] = 1
        self.lower[list(self._sizes)] = 0
        for k, variable in self.variables:
            low, high = variable.bounds
            self.lower[k] = -np.inf if low is None else low
            self.upper[k] = np.inf if high is None else high
            if not variable.is_continuous():
                if not variable.is_integer():
                    raise ChanceError(
                        f"the domain of '{variable.name}' is neither real nor integer. Change it."
                    )
                self.integer[k] = True

    @property
    def is_derived(self) -> Array:
        """Marks the columns that :meth:`cleaned` works out from the others."""
        derived = [*self.nonlinear.features, *self.squares, *self._sizes]
        return np.isin(np.arange(len(self.cost)), derived)

    @property
    def is_linear(self) -> bool:
        """Whether the constraints are linear, and the objective linear or convex and quadratic."""
        return not self.nonlinear and self.is_objective_convex

    @cached_property
    def is_objective_convex(self) -> bool:
        if self.hessian is None:
            return True
        diagonal = self.hessian.diagonal()
        if (2 * diagonal >= np.ravel(abs(self.hessian).sum(axis=1))).all():
            return True
        used = np.unique(self.hessian.indices)
        if len(used) > _MOST_DENSE or (diagonal[used] <= 0).any():
            return False
        roots = np.sqrt(diagonal[used])
        scaled = self.hessian[used][:, used].toarray() / np.outer(roots, roots)
        return bool(np.linalg.eigvalsh(scaled)[0] >= -1e-9)

    @property
    def size(self) -> float:
        """The largest finite bound, as a guide to what a large value is."""
        sizes = np.abs(np.r_[self.lower, self.upper, self.row_lower, self.row_upper])
        return float(sizes[sizes < _ENDLESS].max())

    @property
    def cost_unit(self) -> float:
        """What the costs are divided by, so that an engine sees small ones beside the large."""
        squares = [] if self.hessian is None else self.hessian.data
        size = float(np.abs(np.r_[self.cost[1:], squares]).max(initial=0))
        return max(min(size, 1, self.smallest_cost / _LEAST_COST), size / _MOST_COST) or 1.0

    @property
    def smallest_cost(self) -> float:
        sizes = np.abs(self.cost[1:])
        return float(sizes[sizes > 0].min(initial=math.inf))

    @property
    def smallest_weight(self) -> float:
        """The same with the squares."""
        squares = np.abs(self._squares_of_columns())
        return min(self.smallest_cost, float(squares[squares > 0].min(initial=math.inf)))

    def overlooked_gain(self, x: Array) -> float:
        """The most that a point may lose by the costs that are too small for an engine to see."""
        room = np.minimum(np.abs(x - self._cheap_ends()), _REACH * (self.size + np.abs(x)))
        return float(self._unseen(self.cost[1:]) @ room[1:])

    def _unseen(self, costs: Array) -> Array:
        return np.abs(costs) * (np.abs(costs) < _LEAST_COST * self.cost_unit / 2)

    def _cheap_ends(self) -> Array:
        return np.where(self.cost > 0, self.lower, self.upper)

    def _squares_of_columns(self) -> Array:
        return np.zeros(len(self.cost)) if self.hessian is None else self.hessian.diagonal()

    def _largest_unseen(self) -> float:
        return self._unseen(np.r_[self.cost[1:], self._squares_of_columns()]).max(initial=0)

    def hides_costs(self, x: Array) -> bool:
        """Whether some costs are too small for an engine, and the largest are hardly paid at x."""
        largest = _MOST_COST * self.cost_unit
        paid = abs(self.objective_at(x) - self.cost[0])
        return bool(self._largest_unseen()) and paid < _HARDLY * largest

    def with_lower_penalties(self) -> tuple[Deterministic, bool]:
        """With the costs that hide others cut down, and whether that is a relaxation.

        For 0 < d < c and x ≥ l, c·x ≥ d·x + (c - d)·l.
        """
        squares, most = self._squares_of_columns(), _MOST_COST * self._largest_unseen()
        lowered, ends = copy.copy(self), self._cheap_ends()
        lowered.cost = self.cost.clip(-most, most)
        cuts = self.cost - lowered.cost
        lowered.cost[0] += cuts @ np.where(np.isfinite(ends), ends, 0)
        if (is_steep := np.abs(squares) > most).any():
            scales = scipy.sparse.diags(np.sqrt(most / np.maximum(np.abs(squares), most)))
            lowered.hessian = scipy.sparse.csr_array(scales @ self.hessian @ scales)
        return lowered, bool(np.isfinite(ends[cuts != 0]).all() and not is_steep.any())

    def implied_bounds(self) -> tuple[Array, Array]:
        """The bounds of the columns, as the ordinary constraints tighten them."""
        low, high, entries = self.lower.copy(), self.upper.copy(), self.matrix.tocoo()
        kept = entries.data != 0
        rows, columns = entries.row[kept], entries.col[kept]
        for sign, sides in [(1, self.row_upper), (-1, -self.row_lower)] * _PROPAGATIONS:
            values = sign * entries.data[kept]
            least = values * np.where(values > 0, low[columns], high[columns])
            is_endless, finite = np.isinf(least), np.nan_to_num(least, neginf=0)
            total, size, endless = (
                np.bincount(rows, x)[rows] for x in (finite, abs(finite), is_endless)
            )
            room = np.where(
                endless > is_endless, np.inf, sides[rows] - total + finite + 1e-12 * size
            )
            np.minimum.at(high, columns[values > 0], (room / values)[values > 0])
            np.maximum.at(low, columns[values < 0], (room / values)[values < 0])
        return (low, high) if (low <= high).all() else (self.lower, self.upper)

    def cleaned(self, x: Array) -> Array:
        """An engine's point within its bounds, with whole integers and true nonlinear features."""
        x = np.clip(x[: len(self.cost)], self.lower, self.upper)
        x = np.where(self.integer, x.round(), x)
        x[list(self.squares)] = x[list(self.squares.values())] ** 2
        if self._sizes:
            columns, rows = list(self._sizes), self.matrix[list(self._sizes.values())]
            x[columns] = 0
            x[columns] = np.abs(rows @ x / rows[:, columns].diagonal())
        return self.nonlinear.with_features(x) if self.nonlinear.features else x

    def present_point(self) -> Array | None:
        """The values that the Vars have now, if all have one."""
        x = np.zeros(len(self.cost))
        x[[0, *(k for k, _ in self.variables)]] = [
            1,
            *(_present_value(v) for _, v in self.variables),
        ]
        return None if np.isnan(x).any() else self.cleaned(x / self.scales)

    def holds(self, x: Array) -> bool:
        """Whether the constraints hold. An engine's status alone is not to be trusted."""
        rows, allowed = self.matrix @ x, _ROW_TOLERANCE * (1 + abs(self.matrix) @ np.abs(x))
        is_inside = (rows >= self.row_lower - allowed) & (rows <= self.row_upper + allowed)
        return bool(is_inside.all()) and self.nonlinear.holds(x)

    def objective_at(self, x: Array) -> float:
        """The objective as a cost to be minimised."""
        if self.nonlinear.objective is not None:
            return self.sign * self.nonlinear.objective_at(x)
        return float(self.cost @ x + (0 if self.hessian is None else x @ (self.hessian @ x) / 2))


def _present_value(variable: Any) -> float | None:
    """A term's bound that no solver has set has the value of the term."""
    return variable(exception=False) if variable.value is None else variable.value
