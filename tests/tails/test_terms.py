"""What a term is worth, where it may stand, and how it follows edits."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.util.check_units import assert_units_consistent
from scipy import stats
from support import both_routes, one_pass, optimum, refined, transform, unstable_names
from tail_models import (
    BEST_PROFIT,
    DEMAND,
    fill_rate,
    invested,
    losses,
    newsvendor,
    profit,
    shortage,
    stocked,
    tail_mean,
)

import pyomo_chance as pc


class InNumbers:
    maximum = staticmethod(lambda *x: np.max(np.broadcast_arrays(*x), axis=0))
    minimum = staticmethod(lambda *x: np.min(np.broadcast_arrays(*x), axis=0))
    expected, cvar = staticmethod(np.mean), staticmethod(tail_mean)


EXPRESSIONS = [
    lambda f, x, y, a, b: f.expected(f.maximum(a - x, 0) + 2 * f.minimum(b * y, a, 1)),
    lambda f, x, y, a, b: f.expected(abs(a * x - f.expected(a * x)) / 2 - y * b),
    lambda f, x, y, a, b: f.expected(f.maximum(a, x, y, 0.3) + f.minimum(a, x) - f.maximum(x, a)),
    lambda f, x, y, a, b: f.expected(f.maximum(f.maximum(a - x, 0) + abs(b - y), 1)),
    lambda f, x, y, a, b: f.expected(f.maximum(f.maximum(a - x, 0), 1)),
    lambda f, x, y, a, b: f.cvar(a * x + b * y - x, 0.62),
    lambda f, x, y, a, b: f.cvar(f.maximum(a * y, x), 0.5) - f.cvar(-abs(b) * x, 0.9),
    lambda f, x, y, a, b: f.cvar(3 * f.maximum(x - a, 0) - 5 * f.minimum(a, x) + y, 0.7),
    lambda f, x, y, a, b: f.cvar(abs(a - x) + abs(b - y), 0.8) + f.cvar(x + y, 0.9),
    lambda f, x, y, a, b: f.expected(f.maximum(a * b - x, 0)) + f.cvar(a, 0.75),
]


@pytest.mark.parametrize("written", EXPRESSIONS)
@given(st.integers(0, 10**6))
def test_value_is_that_of_enumeration(written, seed):
    rng = np.random.default_rng(seed)
    table, point = rng.integers(-4, 5, (17, 2)) / 2, rng.integers(-4, 5, 2) / 2
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var([0, 1]), pc.RandomParam([0, 1], distribution=pc.Empirical(table))
    expr = written(pc, *m.x.values(), *m.xi.values())
    m.x.set_values(dict(enumerate(point)))
    outcomes = [np.full(17, each) for each in point]
    assert pyo.value(expr) == pytest.approx(written(InNumbers, *outcomes, *table.T), abs=1e-9)


def test_an_independent_price_may_multiply_a_kink():
    m = stocked()
    m.price, m.x = pc.RandomParam(distribution=stats.uniform(2, 2)), 120
    lost = pc.expected(m.price * pc.maximum(m.demand - m.x, 0))
    assert pyo.value(lost) == pytest.approx(3 * shortage(120))


@pytest.mark.parametrize(
    ("write", "of_demands"),
    [
        (lambda d, x: d * pc.maximum(d - x, 0), lambda d: d * (d - 120).clip(0)),
        (lambda d, x: pc.maximum(d - x, 0) ** 2, lambda d: (d - 120).clip(0) ** 2),
        (lambda d, x: pc.minimum(d, x), lambda d: d.clip(None, 120)),
        (
            lambda d, x: sum(abs(d - x - k) for k in range(30)),
            lambda d: sum(abs(d - 120 - k) for k in range(30)),
        ),
    ],
)
def test_kinks_that_have_no_formula_are_found_on_draws(write, of_demands):
    m = stocked()
    m.x, levels = 120, (np.arange(10**5) + 0.5) / 10**5
    outcomes = np.sort(of_demands(m.demand.distribution.ppf(levels)))
    assert pyo.value(pc.expected(write(m.demand, m.x))) == pytest.approx(outcomes.mean(), rel=5e-3)
    tail = pyo.value(pc.cvar(write(m.demand, m.x), 0.5))
    assert tail == pytest.approx(outcomes[50_000:].mean(), rel=5e-3)


def test_maximum_and_minimum_of_numbers_lists_and_other_things():
    m = stocked()
    assert (pc.maximum(1, np.float32(2.5)), pc.minimum([3, 1, 2])) == (2.5, 1)
    assert pc.maximum(m.x, -np.inf) is m.x
    m.y = pyo.Var([0, 1])
    for arguments in [(), (m.y, 0), (m.y,), ("1", 2), (m.x <= 1, 0), (m.x, np.nan), (None, 1)]:
        with pytest.raises(pc.ChanceError, match="takes expressions and numbers"):
            pc.maximum(*arguments)


MISUSES = {
    "maximised": lambda m, short: pyo.Objective(expr=short, sense=pyo.maximize),
    "subtracted": lambda m, short: pyo.Objective(expr=m.x - short),
    "from below": lambda m, short: pyo.Constraint(expr=short >= 5),
    "equal": lambda m, short: pyo.Constraint(expr=short == 5),
    "ranged": lambda m, short: pyo.Constraint(expr=(1, short, 5)),
    "times a Var": lambda m, short: pyo.Constraint(expr=short * m.x <= 5),
    "squared": lambda m, short: pyo.Objective(expr=(short - 3) ** 2),
    "as room": lambda m, short: pc.ChanceConstraint(expr=m.demand <= m.x + short, p=0.9),
    "times a quantity": lambda m, short: pc.ChanceConstraint(expr=m.demand * short <= 9, p=0.9),
    "inside": lambda m, short: pyo.Constraint(expr=pc.cvar(m.demand - short, 0.9) <= 50),
}


@pytest.mark.parametrize("route", [one_pass, refined, optimum])
@pytest.mark.parametrize("name", MISUSES)
def test_a_term_on_its_other_side_is_named(name, route):
    m = stocked()
    m.wrong = MISUSES[name](m, pc.expected(pc.maximum(m.demand - m.x, 0)))
    with pytest.raises(
        ValueError, match=r"'wrong'.* uses expected\(max\(demand - x|not convex|not transformed"
    ):
        route(m)
    assert m.x.value is None


@both_routes
def test_a_param_that_turns_a_term_around_is_noticed(route):
    m = stocked()
    m.penalty = pyo.Param(initialize=5, mutable=True)
    m.cost = pyo.Objective(expr=m.x + m.penalty * pc.expected(pc.maximum(m.demand - m.x, 0)))
    assert route(m) == pytest.approx(500 - BEST_PROFIT, rel=1e-4)
    m.penalty = -5
    for again in (route, optimum):
        with pytest.raises(pc.ChanceError, match="'cost' uses expected.*where it is not convex"):
            again(m)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda m: pc.cvar(m.demand, 1), "between 0 and 1"),
        (lambda m: pc.cvar(m.demand, m.x), "depends on a Var"),
        (lambda m: pc.cvar(m.demand <= m.x, 0.9), "takes an expression"),
    ],
)
def test_what_is_no_term_is_refused(write, words):
    with pytest.raises(pc.ChanceError, match=words):
        write(stocked())


def test_a_low_level_is_pointed_out():
    with pytest.warns(pc.ChanceWarning, match="For the highest 5%, write p=0.95"):
        pc.cvar(stocked().demand, 0.05)


@both_routes
@pytest.mark.parametrize(
    ("law", "words"),
    [
        (pc.Near(DEMAND, shift=3), "does not cover shortages"),
        (pc.Near(pc.Empirical([1, 5, 9]), kl=0.1), "does not cover shortages"),
        (pc.Near(pc.Empirical([1, 5, 9]), wasserstein=0.1), "does not cover shortages"),
        (stats.cauchy(), "mean of 'demand' does not exist"),
    ],
)
def test_laws_that_a_term_cannot_take(route, law, words):
    with pytest.raises(pc.ChanceError, match=words):
        route(newsvendor(law))


def test_a_bare_kink_says_what_to_do():
    m = newsvendor()
    m.capped = pyo.Constraint(expr=pc.maximum(m.x - 50, 0) <= 10)
    with pytest.raises(pc.ChanceError, match=r"'capped' holds a maximum.*expected\("):
        refined(m)
    m.profit.expr -= pc.maximum(m.x - 50, 0)
    with pytest.raises(pc.ChanceError, match=r"'profit' holds a maximum.*expected\("):
        transform(m)


@both_routes
def test_edits_are_followed(route):
    m = stocked()
    m.extra, m.p = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=0.9, mutable=True)
    m.tail = pyo.Constraint(expr=pc.cvar(m.demand + m.extra - m.x, m.p) <= 0)
    m.cost = pyo.Objective(expr=m.x)

    def tail(p, scale=25):
        start = stats.gamma(4, scale=scale).ppf(p)
        return start + shortage(start, scale=scale) / (1 - p)

    assert route(m) == pytest.approx(tail(0.9))
    m.extra = 7
    assert route(m) == pytest.approx(tail(0.9) + 7)
    m.p = 0.99
    with pytest.raises(pc.ChanceError, match="p has changed|not transformed"):
        optimum(m)
    assert route(m) == pytest.approx(tail(0.99) + 7)
    m.demand.distribution = stats.gamma(4, scale=20)
    with pytest.raises(pc.ChanceError, match="not transformed"):
        optimum(m)
    assert route(m) == pytest.approx(tail(0.99, 20) + 7)


@both_routes
@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("is_transformed", [False, True])
def test_a_copy_has_terms_of_its_own(route, copied, is_transformed):
    m = transform(newsvendor()) if is_transformed else newsvendor()
    twin = copied(m)
    m.x.value = 0
    assert (optimum if is_transformed else route)(twin) == pytest.approx(BEST_PROFIT, rel=1e-4)
    assert route(twin) == pytest.approx(BEST_PROFIT, rel=1e-4) and abs(pyo.value(m.profit)) < 1e-5
    assert not unstable_names(pickle.dumps(twin))


@both_routes
def test_terms_in_blocks_and_abstract_models(route):
    def shop(block, _):
        block.x, block.demand = pyo.Var(bounds=(0, 400)), pc.RandomParam(distribution=DEMAND)
        block.gain = pyo.Expression(expr=5 * pc.minimum(block.demand, block.x) - block.x)

    m = pyo.AbstractModel()
    m.shops = pyo.Block([0, 1], rule=shop)
    m.profit = pyo.Objective(rule=lambda m: pc.expected(sum(m.shops[:].gain)), sense=-1)
    assert route(m.create_instance()) == pytest.approx(2 * BEST_PROFIT, rel=1e-4)


def test_a_block_whose_term_lives_above_it():
    m = stocked()
    m.part = pyo.Block()
    m.part.cost = pyo.Objective(expr=m.x + 5 * pc.expected(pc.maximum(m.demand - m.x, 0)))
    assert refined(m.part) == pytest.approx(500 - BEST_PROFIT, rel=1e-4)
    with pytest.raises(pc.ChanceError, match="all its Vars outside 'part'"):
        transform(m.part)


@both_routes
def test_a_fixed_plan_is_still_valued(route):
    m = newsvendor()
    m.x.value, m.spare = 90, pyo.Var(bounds=(0, 1))
    m.fix_all_vars()
    m.spare.unfix()
    m.profit.expr += m.spare
    assert route(m) == pytest.approx(profit(90) + 1)


@both_routes
def test_scaling_a_model(route):
    m = fill_rate()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.fill] = 0.01, 7
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    assert route(scaled) == pytest.approx(refined(m), rel=1e-3)


@both_routes
def test_units(route):
    pytest.importorskip("pint")
    m, kg = pyo.ConcreteModel(), pyo.units.kg
    m.x = pyo.Var(bounds=(0, 400), units=kg)
    m.demand = pc.RandomParam(distribution=DEMAND, units=kg)
    m.profit = pyo.Objective(expr=pc.expected(5 * pc.minimum(m.demand, m.x) - m.x), sense=-1)
    m.tail = pyo.Constraint(expr=pc.cvar(pc.maximum(m.demand - m.x, 0), 0.9) <= 300 * kg)
    assert_units_consistent(m)
    assert route(m) == pytest.approx(BEST_PROFIT, rel=1e-4)
    assert_units_consistent(m)


@both_routes
def test_the_dual_of_a_fill_rate(route):
    m = fill_rate()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    stock = route(m)
    assert m.dual[m.fill] == pytest.approx(-1 / DEMAND.sf(stock), rel=0.05)


@both_routes
def test_few_observations_and_confidence_are_told(route):
    m, loss = invested(losses(100, 8), 8)
    m.cost = pyo.Objective(expr=pc.cvar(loss, 0.9))
    with pytest.warns(pc.ChanceWarning, match=r"cvar\(.*100 observations are few"):
        route(m)
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(bounds=(0, 400)), pyo.Param(initialize=100, mutable=True)
    m.fill = pyo.Constraint(expr=pc.expected(pc.maximum(m.demand - m.x, 0)) <= 2)
    m.cost = pyo.Objective(expr=m.x)
    pc.make_chance(m, 0.9, [(m.demand, DEMAND.rvs(500, random_state=0))], confidence=0.9)
    with pytest.warns(pc.ChanceWarning, match="confidence= does not cover it"):
        route(m)


def test_after_the_cvar_transformation_the_solver_says_what_it_holds():
    m = stocked()
    m.cost = pc.QuantileObjective(expr=m.x + m.demand, p=0.9)
    transform(m, "cvar")
    for run in (refined, lambda m: pc.frontier(m, [0.9])):
        with pytest.warns(pc.ChanceWarning, match=r"holds the quantile.*write cvar\(expr, p\)"):
            run(m)


@both_routes
def test_a_limit_that_became_a_bound_still_holds(route):
    m = stocked()
    m.tail = pyo.Constraint(expr=pc.cvar(m.demand - m.x, 0.9) <= 0)
    m.cost = pyo.Objective(expr=m.x)
    right = one_pass(m)
    pyo.TransformationFactory("contrib.constraints_to_var_bounds").apply_to(m)
    assert not m.tail.active and route(m) == pytest.approx(right, rel=1e-4)


def test_terms_that_are_equal_only_for_now_are_kept_apart():
    m = stocked()
    m.x, m.e, m.f = 0, pyo.Expression(expr=m.demand), pyo.Expression(expr=m.demand)
    first, second = (pc.cvar(k * m.e + (1 - k) * m.f - m.x, 0.9) for k in (0.75, 0.25))
    before = pyo.value(first)
    m.f.set_value(2 * m.demand)
    assert [pyo.value(first), pyo.value(second)] == pytest.approx([1.25 * before, 1.75 * before])


def test_a_param_as_the_level_cannot_reach_one():
    m = stocked()
    m.p = pyo.Param(initialize=0.9, mutable=True)
    m.cost = pyo.Objective(expr=pc.cvar(m.demand - m.x, m.p))
    m.p = 1
    with pytest.raises(pc.ChanceError, match=r"cvar\(.*between 0 and 1"):
        refined(m)


def test_pprint_says_what_holds_the_terms(capsys):
    m = stocked()
    m.short = pyo.Constraint(expr=pc.expected(pc.maximum(m.demand - m.x, 0)) <= 1)
    m.pprint()
    assert "Holds=shortages and tail averages" in capsys.readouterr().out


def test_a_shortage_under_a_mixture_has_a_formula():
    m = stocked()
    m.demand.distribution, m.x = pc.GaussianMixture([0.7, 0.3], [100, 140], [10**2, 20**2]), 120
    scores = np.array([2.0, -1.0])
    losses = stats.norm.pdf(scores) - scores * stats.norm.sf(scores)
    found = pyo.value(pc.expected(pc.maximum(m.demand - m.x, 0)))
    assert found == pytest.approx(losses @ [0.7 * 10, 0.3 * 20], rel=1e-9)
