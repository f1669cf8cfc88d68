import os

# Tests run in several processes, whose linear algebra would otherwise fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")

# These are slow, and call only what other tests call too.
WHOLE_PROGRAMS = {"test_examples.py", "test_published.py", "test_paper.py", "test_joint_limits.py"}


def pytest_addoption(parser):
    parser.addoption(
        "--last-digits",
        type=int,
        metavar="SEED",
        help="change the solver's data in their last digits, as another processor would",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One case of each test is enough to meet a function that an old dependency lacks."""
    met = set()
    # The longest go first, so that no process is left working alone at the end.
    items.sort(key=lambda item: item.path.name != "test_examples.py")
    for item in items:
        if item.path.name in WHOLE_PROGRAMS:
            continue
        if (name := item.nodeid.partition("[")[0]) not in met:
            item.add_marker(pytest.mark.oldest)
            met.add(name)


@pytest.fixture(autouse=True, scope="session")
def last_digits(request):
    seed = request.config.getoption("--last-digits")
    if seed is None:
        yield
        return
    import numpy as np

    from pyomo_chance.solver.reading.problem import Problem

    read = Problem.__init__

    def read_with_noise(problem, *arguments):
        read(problem, *arguments)
        rng = np.random.default_rng(seed)
        for numbers in (problem.model.cost, problem.matrix.data):
            is_whole = numbers == numbers.round()  # Every processor gets those right.
            numbers *= 1 + 2.0**-52 * rng.integers(-4, 5, len(numbers)) * ~is_whole

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Problem, "__init__", read_with_noise)
        yield
