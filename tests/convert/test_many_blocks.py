"""One make_chance for each of many Blocks."""

import pyomo.environ as pyo
import pytest
from scipy import stats
from support import refined, transform

from pyomo_chance import ChanceError, expected, make_chance
from pyomo_chance.components.convert.contents import Contents
from pyomo_chance.components.forms.nodes import nodes_of

SIZE = stats.norm(100, 10).ppf(0.95)


def plants(count):
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(range(count))
    for b in m.plant.values():
        b.demand = pyo.Param(initialize=90, mutable=True)
        b.size, b.output = pyo.Var(), pyo.Var()
        b.balance = pyo.Constraint(expr=b.output == b.demand)
        b.fits = pyo.Constraint(expr=b.output <= b.size)
    m.cost = pyo.Objective(expr=sum(b.size + b.output for b in m.plant.values()))
    return m


def convert(b):
    return make_chance(b, 0.95, [(b.demand, stats.norm(100, 10))], recourse=[b.output])


def converted(count):
    m = plants(count)
    for b in m.plant.values():
        convert(b)
    return m


def test_the_blocks_that_are_read_grow_with_their_number(monkeypatch):
    read, plain = [], Contents._read_block
    monkeypatch.setattr(Contents, "_read_block", lambda *args: read.append(1) or plain(*args))

    def reads(count):
        read.clear()
        m = converted(count)
        refined(m)
        assert m.cost() == pytest.approx(count * (SIZE + 100), rel=1e-4)
        transform(m)
        pyo.SolverFactory("highs").solve(m)
        assert m.cost() == pytest.approx(count * (SIZE + 100), rel=1e-4)
        return len(read)

    assert reads(64) < 5 * reads(16)


def test_a_late_call_still_sees_what_was_outside_all_along():
    m = plants(12)
    m.report = pyo.Constraint(expr=m.plant[10].size >= m.plant[10].demand)
    m.cap = pyo.Constraint(expr=m.plant[11].output <= 500)
    tables = [convert(m.plant[k]) for k in range(11)]
    assert tables[10][m.report].became == "outside, at the Param's value"
    with pytest.raises(ChanceError, match="'cap' is outside the Block"):
        convert(m.plant[11])
    m.del_component(m.cap)
    convert(m.plant[11])


def test_each_call_sees_what_was_just_added_around_its_block():
    m = plants(12)
    m.reports = pyo.ConstraintList()
    for b in m.plant.values():
        b.price = pyo.Param(initialize=1, mutable=True)
        m.cost.expr += expected(b.price * b.size)
        m.reports.add(b.size >= b.demand)
        random = [(b.demand, stats.norm(100, 10)), (b.price, stats.norm(2, 1))]
        table = make_chance(b, 0.95, random, recourse=[b.output])
        assert table[m.reports].became == "outside, at the Param's value"
    assert refined(m) == pytest.approx(12 * (3 * SIZE + 100), rel=1e-4)


def test_what_is_added_to_another_block_between_calls_is_met_by_the_solve():
    m = plants(12)
    for k in range(11):
        convert(m.plant[k])
    first = m.plant[0]
    first.spare = pyo.Var()
    first.covers = pyo.Constraint(expr=first.spare >= m.plant[11].output)
    with pytest.raises(ChanceError, match="covers' is outside the Block"):
        convert(m.plant[11])
        refined(m)


@pytest.mark.parametrize("name", ["chance", "highs", "appsi_highs"])
def test_an_edit_outside_is_seen_by_a_solver_that_is_used_again(name):
    m, chosen = converted(12), pyo.SolverFactory(name)
    transform(m)
    chosen.solve(m)
    m.cap = pyo.Constraint(expr=m.plant[7].output <= 500)
    with pytest.raises(ChanceError, match="'cap' is outside the Block"):
        chosen.solve(m)


def test_no_call_is_refused_for_what_a_kept_survey_has_missed():
    m = plants(12)
    m.spent = pyo.Var()
    m.limit, total = pyo.Constraint([0], rule=lambda m, _: m.spent >= 0), 0
    for b in m.plant.values():
        b.price = pyo.Param(initialize=1, mutable=True)
        total = total + expected(b.price * b.size)
        m.limit[0].set_value(m.spent == total)
        random = [(b.demand, stats.norm(100, 10)), (b.price, stats.norm(2, 1))]
        make_chance(b, 0.95, random, recourse=[b.output])
    refined(m)
    assert m.spent.value == pytest.approx(24 * SIZE, rel=1e-4)


def test_each_call_reads_only_its_own_terms_of_the_objective(monkeypatch):
    m, read = plants(40), []
    m.cost.set_value(sum(b.size + 2 * b.output for b in m.plant.values()))

    def counted(*arguments, **options):
        read.extend(nodes := list(nodes_of(*arguments, **options)))
        return nodes

    monkeypatch.setattr("pyomo_chance.components.convert.uses.nodes_of", counted)
    convert(m.plant[0])
    assert 0 < len(read) < 40
    m.cost.expr += m.plant[0].output ** 2
    with pytest.raises(ChanceError, match="'cost' is outside the Block"):
        refined(m)
