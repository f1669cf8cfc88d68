"""Fail unless each public function, method and property was run. Takes a coverage report."""

import dis
import inspect
import json
import sys
from itertools import chain
from pathlib import Path

import pyomo_chance
from pyomo_chance.analysis.simulation.result import Simulation
from pyomo_chance.components.chance.expansion import Expansion
from pyomo_chance.result_table import ResultTable
from pyomo_chance.solver.plugin import ChanceSolver


def with_subclasses(kind):
    return [kind, *(each for sub in kind.__subclasses__() for each in with_subclasses(sub))]


def functions_of(member):
    if isinstance(member, property):
        return [each for each in (member.fget, member.fset) if each]
    function = inspect.unwrap(getattr(member, "func", getattr(member, "__func__", member)))
    return [function] if inspect.isfunction(function) else []


def public_functions():
    """Those of the exported classes, and of the results that users are handed."""
    exported = [getattr(pyomo_chance, name) for name in pyomo_chance.__all__]
    classes = [*filter(inspect.isclass, exported), ChanceSolver, Expansion, Simulation, ResultTable]
    # Users get components as subclasses. Those of a distribution are our own.
    handed = [with_subclasses(x) for x in classes if not issubclass(x, pyomo_chance.Distribution)]
    family = {base for kind in chain(classes, *handed) for base in kind.__mro__}
    members = [x for kind in family for name, x in vars(kind).items() if not name.startswith("_")]
    found = {function for each in [*exported, *members] for function in functions_of(each)}
    return [each for each in found if each.__module__.startswith("pyomo_chance")]


def was_run(function, files):
    code = function.__code__
    executed = files.get(Path(code.co_filename).resolve(), set())
    body = {line for _, line in dis.findlinestarts(code)} - {code.co_firstlineno, None}
    is_abstract = "NotImplementedError" in code.co_names and len(body) == 1
    return is_abstract or not body or bool(body & executed)


def main(report):
    listed = json.loads(Path(report).read_text())["files"]
    files = {Path(name).resolve(): set(each["executed_lines"]) for name, each in listed.items()}
    functions = public_functions()
    idle = sorted(each.__qualname__ for each in functions if not was_run(each, files))
    if idle:
        sys.exit(f"No test runs {', '.join(idle)}.")
    print(f"The tests run all {len(functions)} public functions, methods and properties.")


if __name__ == "__main__":
    main(sys.argv[1])
