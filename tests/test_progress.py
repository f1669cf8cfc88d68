import io
import threading

import pytest
from scipy import stats
from support import portfolio, refined, transform

import pyomo_chance as pc
from pyomo_chance import progress


class Terminal(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal, self.drawn = is_terminal, threading.Event()

    def isatty(self):
        return self.is_terminal

    def flush(self):
        self.drawn.set()


def checked(m, **options):
    m.u.set_values({0: 0.5, 1: 0.5})
    m.t.value = 1
    pc.check(m, **options)


@pytest.mark.parametrize(
    "work", [transform, refined, checked, lambda m, **options: pc.frontier(m, [0.9], **options)]
)
@pytest.mark.parametrize("is_terminal, wanted", [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(work, is_terminal, wanted, monkeypatch):
    stream, is_working = Terminal(is_terminal), False

    def slow(size, rng):
        if is_working and is_terminal and wanted:
            stream.drawn.wait(10)
        return stats.norm.rvs(size=(size, 2), random_state=rng)

    m, is_working = portfolio(pc.Sampler(slow), 2), True
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr("sys.stderr", stream)
    work(m, progress=wanted, samples=2000)
    assert (" s]" in stream.getvalue()) == (is_terminal and wanted)
    assert not stream.getvalue().rsplit("\r", 1)[-1]
