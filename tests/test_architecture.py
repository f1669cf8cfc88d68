import ast
import graphlib
import subprocess
import sys

import pytest
from support import ROOT

PACKAGE = ROOT / "pyomo_chance"
FLOORS = [
    "distributions",
    "geometry",
    "subproblems",
    "expressions",
    "approximations",
    "components",
    "solver",
]
FLOORS += ["transforms", "analysis"]
FILES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    """The package's own files and the outside modules that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                inside = base / alias.name
                choices = [
                    inside.with_suffix(".py"),
                    inside / "__init__.py",
                    base.with_suffix(".py"),
                ]
                yield next(filter(FILES.__contains__, choices), base / "__init__.py")


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_run_one_way(floor):
    above = [PACKAGE / name for name in FLOORS[FLOORS.index(floor) + 1 :]]
    for path in (PACKAGE / floor).rglob("*.py"):
        for imported in imports(path):
            if isinstance(imported, str):
                assert floor not in FLOORS[:5] or not imported.startswith("pyomo"), path
            else:
                assert not any(map(imported.is_relative_to, above)), path


def test_no_files_import_each_other_in_a_circle():
    graph = {path: {each for each in imports(path) if each in FILES} for path in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_only_the_time_limit_and_the_progress_line_read_the_clock():
    readers = {path.parent.name for path in FILES if "time" in imports(path)}
    assert readers <= {"engines", "loop", "results", "pyomo_chance"}


def test_importing_loads_nothing_optional():
    program = "import sys, pyomo_chance; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"pandas", "matplotlib", "clarabel", "cloudpickle", "scipy.stats"} & set(loaded)
