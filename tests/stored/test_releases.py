"""Each release pickles models with its own code, in its own process, and today's opens them."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import models_to_store as stored
import pyomo.environ as pyo
import pytest
from models_to_store import by_highs, by_rows, by_solver
from scipy import stats
from support import ROOT, printed, unstable_names

import pyomo_chance as pc

RELEASES = {"0.1.0": "c6e3374", "0.2.0": "6b30087", "0.3.0": "8c8b84a", "today": None}
# CI tests a copy that has no history, and says where that is.
HISTORY = os.environ.get("PYOMO_CHANCE_HISTORY")
CASES = [(r, name) for r in RELEASES for name, since in stored.SINCE.items() if since <= r]
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")


def code_of(release, folder):
    if RELEASES[release] is None:
        return ROOT
    command = ["git", "-C", HISTORY or ROOT, "archive", RELEASES[release], "pyomo_chance"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        if HISTORY:
            raise
        pytest.skip("this copy has no git history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(files.extractfile(member).read())
    return folder


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    folders = {}

    def load(release, name):
        if release not in folders:
            folder = tmp_path_factory.mktemp("stored")
            path = os.pathsep.join(map(str, [code_of(release, folder), Path(__file__).parent]))
            folders[release], command = folder, [sys.executable, "-m", "models_to_store", folder]
            subprocess.run(command, env={**os.environ, "PYTHONPATH": path}, cwd=folder, check=True)
        contents = (folders[release] / name).read_bytes()
        assert bool(unstable_names(contents)) == (release < "0.3.0")
        return pickle.loads(contents)

    return load


def levels_set(m, p):
    for constraint in m.component_objects(pc.ChanceConstraint, active=None):
        for member in constraint.values():
            if (member.active or member.expansion) and "likely" not in member.name:
                member.p = p
    return m


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_plain_model_solves_to_the_same_optimum(opened, release, name):
    m, optimum, values = opened(release, f"{name}, by_solver")
    assert stored.values_of(m) == values
    again = pickle.dumps(m)
    assert not unstable_names(again)
    assert by_solver(m) == pytest.approx(optimum, rel=2e-3) and pc.check(m).ok
    assert by_solver(pickle.loads(again).clone()) == pytest.approx(stored.objective_of(m))


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_transformed_model_keeps_its_rows_and_can_change(opened, release, name):
    m, optimum, values = opened(release, f"{name}, by_rows")
    assert stored.values_of(m) == values and printed(m)
    assert name == "functions" or m.report.ok
    m = pickle.loads(pickle.dumps(m))
    assert by_highs(m) == pytest.approx(optimum, rel=1e-6) and pc.check(m).ok
    if name != "disjuncts":
        with pytest.raises(ValueError, match="not transformed"):
            by_highs(levels_set(m, 0.85))
        assert by_rows(m) == pytest.approx(by_rows(levels_set(stored.MODELS[name](), 0.85)))


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(("state", "route"), [("by_solver", by_solver), ("by_rows", by_highs)])
def test_prices_answer_to_the_original(opened, release, state, route):
    m = opened(release, f"one_constraint, {state}")[0]
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    route(m)
    price, law = pc.prices(m)[m.met[2]], stats.gamma(5)
    assert abs(price.per_unit) == pytest.approx(2, rel=1e-4)
    assert price.per_probability == pytest.approx(2 / law.pdf(law.ppf(0.9)), rel=1e-2)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["indexed", "one_constraint"])
@pytest.mark.parametrize("state", ["by_solver", "by_rows"])
def test_edits_before_the_first_use_are_followed(opened, release, name, state):
    m, optimum, _ = opened(release, f"{name}, {state}")
    m.margin.expr = 11
    assert by_rows(m.clone()) == pytest.approx(optimum + 30, rel=1e-4)
    if name == "indexed":
        m.scaling_factor = pyo.Suffix()
        m.scaling_factor[m.x] = 10
        pyo.TransformationFactory("core.scale_model").apply_to(m)
        assert by_solver(m) == pytest.approx(optimum + 30, rel=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_a_level_changed_before_the_first_use_outdates_the_rows(opened, release):
    m = opened(release, "indexed, by_rows")[0]
    m.level = 0.99
    with pytest.raises(ValueError, match="p has changed"):
        by_highs(m)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "today"])
def test_a_param_or_an_expression_inside_a_function_is_still_watched(opened, release):
    m = opened(release, "functions, by_rows")[0]
    m.rate, m.miss.expr = 2, m.xi - 1
    with pytest.raises(ValueError, match="has changed"):
        by_highs(m)
    by_solver(m)
    assert m.x[1].value == pytest.approx(stats.lognorm(2, scale=7.389056).ppf(0.9), rel=1e-3)
    assert m.x[2].value == pytest.approx(stats.norm.ppf(0.9), rel=1e-3)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "today"])
@pytest.mark.parametrize("state", ["by_solver", "by_rows"])
def test_rules_respond_without_a_new_solve(opened, release, state):
    m = opened(release, f"whole_model, {state}")[0]
    played = pc.respond(m, [(m.demand, [25, 28])])
    made = played[m.make[0]] + played[m.make[1]]
    assert played[m.stock[1]] == pytest.approx(10 + made - 53, abs=1e-5) and pc.check(m).ok
    assert m.summary[m.fits].component is m.fits_chance


@pytest.mark.parametrize("release", RELEASES)
def test_a_users_own_class_comes_back_as_it_was(opened, release):
    own = opened(release, "subclass, by_solver")[0].xi.distribution
    named = opened(release, "subclass of ours, by_solver")[0].xi.distribution
    assert (type(own), vars(own)) == (stored.Shifted, {"shift": 3})
    assert (type(named), named.name, len(named.points)) == (stored.Named, "mine", 30)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickle_may_begin_at_any_part_of_a_model(opened, release):
    builders = {0: "indexed", 1: "indexed", 2: "indexed", 5: "matrices", 6: "matrices"}
    for number, name in {**builders, 7: "one_constraint"}.items():
        part, m = opened(release, f"part {number}")
        assert part.model() is m and by_solver(m) == pytest.approx(by_solver(stored.MODELS[name]()))


@pytest.mark.parametrize("release", RELEASES)
def test_an_original_that_was_edited_before_storing_is_followed(opened, release):
    before = by_solver(stored.one_constraint())
    assert by_solver(opened(release, "edited")) == pytest.approx(before + 10, rel=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_a_setting_that_was_written_over_before_storing_changes_nothing(opened, release):
    declared = by_solver(stored.MODELS["student"]())
    assert by_solver(opened(release, "written over")) == pytest.approx(declared, rel=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_an_abstract_model(opened, release):
    m = opened(release, "abstract").create_instance()
    assert by_solver(m) == pytest.approx(1 + stats.norm.ppf(0.9), rel=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_results_open_too(opened, release):
    points, kernel = (opened(release, f"part {number}")[0] for number in (3, 4))
    assert points[0].achieved == pytest.approx(0.8, abs=1e-3) and "0.8" in str(points)
    assert kernel.plot(p=0.9).collections or kernel.plot().lines


@pytest.mark.parametrize("release", ["0.3.0", "today"])
def test_fitted_rows_still_know_their_forecast(opened, release):
    m, optimum, _ = opened(release, "forecast, by_rows")
    m.demand[0] = 6
    with pytest.warns(pc.ChanceWarning, match="has a new forecast"):
        assert stored.by_highs(m) == pytest.approx(optimum + 1)
