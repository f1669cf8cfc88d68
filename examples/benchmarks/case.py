"""One line of the benchmark table."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Case:
    declare: Callable
    solve: Callable
    #: From the solved model and the peers' answers to (objective, true probability, remark).
    judge: Callable
    peers: dict = field(default_factory=dict)
    #: Peers that run to a time limit, and so run only once.
    limited: tuple = ()
