"""The paper's notation αᵀu + βᵀξ + uᵀΘξ + γ ≤ 0: into a Form, and back out of one."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import SumExpression, value
from pyomo.repn import generate_standard_repn

from ...arrays import Array, dense, finite_array
from ...distributions.inputs.labels import labels_of, match_labels
from ...errors import ChanceError
from ...lazy import scipy
from ..random.random_param import RandomParam, quantities_of
from ..random.source import Source
from .form import Entries, Feature, Form, feature_expression

MATRIX_ARGUMENTS = ("variables", "alpha", "beta", "theta", "gamma", "distribution")


class Bilinear(NamedTuple):
    """(α, β, Θ, γ) at the present values of the Params."""

    alpha: Array
    beta: Array
    theta: Array
    gamma: Any


def from_matrices(
    variables: Any = (),
    alpha: Any = None,
    beta: Any = None,
    theta: Any = None,
    gamma: Any = None,
    distribution: Any = None,
) -> Form:
    """The form of the paper's notation. Entries may be mutable Params, which stay symbolic."""
    if distribution is None:
        raise ChanceError("the matrix form needs distribution=, such as stats.norm(0, 1).")
    decisions, keys = _decisions(variables)
    if isinstance(distribution, RandomParam):
        source = distribution.source
    else:
        shapes = [_shape(part)[-1:] or (1,) for part in (theta, beta) if part is not None]
        labels = labels_of(theta) or labels_of(beta) or _keys(beta)
        source = Source(distribution, shapes[0][0] if shapes else None, labels)
    m, n = len(decisions), source.size
    features: list[Feature] = [(), *((variable,) for variable in decisions)]
    blocks = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for name, given, shape, corner in (
        ("alpha", _in_order(alpha, keys), (m, 1), (1, 0)),
        ("beta", _in_order(beta, source.labels), (1, n), (0, 1)),
        ("theta", _in_order(theta, keys, source.labels), (m, n), (1, 1)),
        ("gamma", gamma, (1, 1), (0, 0)),
    ):
        if given is None:
            continue
        _check_shape(name, _shape(given), shape, m, n)
        numbers, symbols = _split(name, given, shape)
        blocks.append((numbers.row + corner[0], numbers.col + corner[1], numbers.data))
        for row, column, symbol in symbols:
            features.append((symbol, *features[row + corner[0]]))
            blocks.append((np.r_[len(features) - 1], np.r_[column + corner[1]], np.ones(1)))
    return Form(features, [(source, range(n))], [Entries(*map(np.concatenate, zip(*blocks)))])


def _keys(given: Any) -> list[Hashable] | None:
    is_keyed = isinstance(given, dict) or (hasattr(given, "is_indexed") and given.is_indexed())
    return list(given.keys()) if is_keyed else None


def _decisions(variables: Any) -> tuple[list[Any], list[Hashable] | None]:
    if hasattr(variables, "is_indexed"):
        keys = list(variables.keys()) if variables.is_indexed() else None
        members = [variables]
    elif isinstance(variables, dict):
        keys, members = list(variables), list(variables.values())
    else:
        keys, members = None, list(variables)
    decisions: list[Any] = []
    for member in members:
        is_indexed = hasattr(member, "is_indexed") and member.is_indexed()
        decisions += member.values() if is_indexed else [member]
    for decision in decisions:
        if not hasattr(decision, "is_variable_type") or not decision.is_variable_type():
            raise ChanceError(f"variables holds '{decision}', which is not a Var. Give only Vars.")
    if len(set(map(id, decisions))) < len(decisions):
        raise ChanceError("variables holds the same Var twice. List each once.")
    return decisions, keys


def _in_order(given: Any, rows: Sequence[Hashable] | None, columns: Any = None) -> Any:
    """Labelled coefficients in the order of the variables and of ξ."""
    if hasattr(given, "is_indexed") and given.is_indexed():
        given = dict(given.items())
    if isinstance(given, dict):
        entries = list(given.values())
        return entries if rows is None else [entries[k] for k in match_labels(rows, list(given))]
    if hasattr(given, "columns") and columns is not None:
        given = given.iloc[:, match_labels(columns, list(given.columns))]
    if hasattr(given, "iloc") and rows is not None:
        given = given.iloc[match_labels(rows, list(given.index), "row")]
    return given


def _cells(given: Any) -> Any:
    """Nested lists with each Pyomo object boxed, since NumPy would try to index it."""
    if isinstance(given, (list, tuple)) or getattr(given, "dtype", None) == "O":
        return [_cells(entry) for entry in given]
    return _Symbol(given) if hasattr(given, "is_potentially_variable") else given


class _Symbol:
    def __init__(self, expression: Any) -> None:
        self.expression = expression


def _shape(given: Any) -> tuple[int, ...]:
    if _keys(given) is not None:
        return (len(given),)
    try:
        return np.shape(_cells(given))
    except ValueError:
        raise ChanceError("a coefficient has rows of unequal length. Make them equal.") from None


def _check_shape(name: str, found: tuple, wanted: tuple[int, int], m: int, n: int) -> None:
    flat = len(found) < 2 and 1 in wanted and np.prod(found) == np.prod(wanted)
    if found != wanted and not flat and not (name != "theta" and found == wanted[::-1]):
        needed = {"alpha": (m,), "beta": (n,), "theta": (m, n), "gamma": ()}[name]
        raise ChanceError(
            f"{name} has shape {found}, but {m} variable(s) and {n} random quantities need "
            f"shape {needed}. Make the shapes match."
        )


def _split(name: str, given: Any, shape: tuple[int, int]) -> tuple[Any, list]:
    """The numbers as a sparse matrix, and the symbolic entries with their places."""
    if scipy.sparse.issparse(given):
        numbers = scipy.sparse.coo_array(given.reshape(shape), copy=True)
        numbers.sum_duplicates()
        numbers.data = finite_array(name, numbers.data)
        return numbers, []
    cells, symbols = np.array(_cells(given)).reshape(shape), []
    for (row, column), cell in np.ndenumerate(cells) if cells.dtype == object else ():
        if isinstance(cell, _Symbol):
            symbols.append((row, column, cell.expression))
            cells[row, column] = 0
    return scipy.sparse.coo_array(finite_array(name, cells)), symbols


def as_expression(form: Form) -> Any:
    """The left side of a form's only inequality, with one term for each random quantity."""
    ((source, _),) = form.quantities
    rows, columns, values = form.inequalities[0]
    features = [feature_expression(feature) for feature in form.features]
    sums: dict[int, list[Any]] = {}
    for row, column, number in zip(rows.tolist(), columns.tolist(), values.tolist()):
        sums.setdefault(column, []).append(number * features[row])
    quantities = [1, *quantities_of(source)]
    return SumExpression([SumExpression(terms) * quantities[k] for k, terms in sums.items()])


def full_positions(form: Form) -> tuple[Array, int]:
    """Where the quantities that a form uses stand among all those of their sources."""
    if form.terms:
        return np.arange(form.size), form.size
    places, start = [np.empty(0, int)], 0
    for source, positions in form.quantities:
        places.append(start + np.asarray(positions, int))
        start += source.size
    return np.concatenate(places), start


def to_matrices(form: Form) -> Bilinear:
    """The paper's notation. A joint constraint gets a leading axis, with one entry a row."""
    places = {id(variable): k + 1 for k, variable in enumerate(form.variables)}
    linear = np.zeros((len(places) + 1, len(form.features)))
    for column, feature in zip(linear.T, form.features):
        column[0], terms = _linear_terms(feature)
        for variable, coefficient in terms:
            column[places[id(variable)]] += coefficient
    positions, size = full_positions(form)
    tables = np.zeros((len(form.inequalities), len(linear), size + 1))
    for number, table in enumerate(tables):
        fixed, random = form.matrices(number)
        table[:, 0], table[:, positions + 1] = linear @ fixed, dense(linear @ random)
    if len(tables) > 1:
        return Bilinear(tables[:, 1:, 0], tables[:, 0, 1:], tables[:, 1:, 1:], tables[:, 0, 0])
    table = tables[0]
    return Bilinear(table[1:, 0], table[0, 1:], table[1:, 1:], float(table[0, 0]))


def _linear_terms(feature: Feature) -> tuple[float, list[tuple[Any, float]]]:
    moving = [factor for factor in feature if factor.is_potentially_variable()]
    if len(moving) == 1 and moving[0].is_variable_type():
        scale = np.prod([value(factor) for factor in feature if factor is not moving[0]])
        return 0.0, [(moving[0], scale)]
    repn = generate_standard_repn(feature_expression(feature), quadratic=False)
    if not repn.is_linear():
        raise ChanceError(
            f"it is not bilinear, because '{feature_expression(feature)}' is nonlinear in the "
            "decisions, so it has no α, β, Θ and γ. Read .expr instead."
        )
    return repn.constant, list(zip(repn.linear_vars, repn.linear_coefs))
