import ast
import subprocess
import sys

import pytest
from support import ROOT

LAYERS = ["distributions", "geometry", "components", "transforms", "analysis", "solver"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], *["pyomo"] * (layer in LAYERS[:2])}
    for path in (ROOT / "pyomo_chance" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level != 1:
                assert (node.module or "").split(".")[0] not in forbidden, path


def test_importing_loads_nothing_optional():
    program = "import sys, pyomo_chance; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"pandas", "matplotlib", "clarabel", "cloudpickle", "scipy.stats"} & set(loaded)
