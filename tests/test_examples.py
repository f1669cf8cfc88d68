"""The examples, the benchmarks and every Python block of the manual run."""

import re
import runpy
import subprocess
import sys

import pytest
from pyomo.environ import SolverFactory, TransformationFactory
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("paper", r"(?s)0\.952381  0\.000000.*0\.555556  0\.000000"),
        ("feed_blending", r"(?s)constraint: ok.*FAILS"),
        ("stock_portfolio", r"(?s)in-sample  ok.*held-out"),
        ("wind_dispatch", r"(?s)410 chance constraints: ok.*dearest lines.*one call"),
        ("storage", r"(?s)34,504\.1.*189 chance constraints: ok"),
        ("reservoir", r"band in 90\.\d%|band in 89\.9%"),
        ("oemof_heat", r"(?s)heat pump 66\.5.*heat pump 66\.5.*constraints: ok"),
        ("oemof_storage", r"(?s)gas 48\.4.*gas 55\.3.*10,000 outcomes"),
        ("oemof_invest", r"(?s)mean weather: wind.*all the days: wind.*constraints: ok"),
        ("egret_dispatch", r"(?s)93,152.*93,196.*10,000 outcomes"),
        ("choose_radius", "The least radius that keeps the risk"),
        ("inventory", "joint  ok"),
        ("existing_model", r"(?s)FAILING.*constraints: ok.*4 of 4"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*'second'. the linear constraints are conservative")
def test_example(name, expected, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", [name, "--observations=2000", f"--picture={tmp_path}/k.png"])
    needed = {"stock": "skfolio", "oemof": "oemof.solph", "egret": "egret"}
    pytest.importorskip(needed.get(name.split("_")[0], "sys"))
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_benchmarks_in_quick_mode():
    pytest.importorskip("skfolio")
    command = [sys.executable, ROOT / "examples" / "benchmarks" / "run.py", "--quick"]
    output = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    named = set(re.findall(r"^\| ([^|]+) \| \d", output, re.M))
    assert len(named) > 30 and {"bin packing", "simulating a month of storage"} <= named


def test_the_trials_and_the_comparison_on_data_run(monkeypatch):
    pytest.importorskip("cvxpy")
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    import rough_data
    from trials import moved
    from trials.__main__ import run

    assert {verdict for _, _, verdict in run(["cone", "finite"], [0])} <= {"ok", "slow"}
    assert all(loss < 0.01 for pairs in moved.run([0], ["cone"]).values() for loss, _ in pairs)
    plain, confident, *_ = rough_data.rows(2, 400, 1)
    assert float(confident[2][:-1]) < float(plain[2][:-1])


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_manual(page, capsys, monkeypatch, tmp_path):
    """The blocks of a page run in turn, and print just the output that the page shows."""
    monkeypatch.chdir(tmp_path)
    if page.stem == "frameworks":
        pytest.importorskip("oemof.solph")
    exec("\n".join(blocks(page)), {"__name__": "manual"})
    output = capsys.readouterr().out
    shown = re.findall(r"^```output\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    assert output == "".join(shown)


def test_the_pyomo_command(tmp_path):
    source = "\n".join(
        [
            "import pyomo.environ as pyo",
            "from scipy import stats",
            "from pyomo_chance import ChanceConstraint, RandomParam",
            "model = m = pyo.ConcreteModel()",
            "m.x = pyo.Var()",
            "m.cost = pyo.Objective(expr=m.x)",
            "m.d = RandomParam(distribution=stats.uniform(0, 10))",
            "m.c = ChanceConstraint(expr=m.x >= m.d, p=0.75)",
            "def pyomo_postprocess(options, instance, results): print('x is', instance.x())",
        ]
    )
    (tmp_path / "stock.py").write_text(source)
    for route in (
        ["--solver=highs", "--transform", "chance.kernel_polyhedral"],
        ["--solver=chance"],
    ):
        main = "from pyomo.scripting.pyomo_main import main_console_script as run; run()"
        command = [sys.executable, "-c", main, "solve", *route, "stock.py"]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
        assert "x is 7.5" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize(
    "route, name",
    [
        (TransformationFactory("chance.kernel_polyhedral"), "transformations"),
        (SolverFactory("chance"), "solver"),
    ],
)
def test_the_manual_lists_every_option(route, name):
    page = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    assert [option for option in route.CONFIG if f"`{option}`" not in page] == []
