"""The ways in which users pair components with values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

Pairs = list[tuple[Any, Any]]


def as_pairs(given: Any) -> Pairs | None:
    """A mapping, several pairs or a single one, as a list of pairs. None for anything else."""
    if isinstance(given, Mapping):
        return list(given.items())
    is_data = isinstance(given, str) or hasattr(given, "shape") or hasattr(given, "ctype")
    if is_data or not isinstance(given, Iterable):
        return None
    items = list(given)
    if all(map(_is_pair, items)):
        return [tuple(item) for item in items]
    is_single = isinstance(given, tuple) and len(items) == 2 and not _is_pair(items[0])
    return [(items[0], items[1])] if is_single else None


def _is_pair(item: Any) -> bool:
    return isinstance(item, (tuple, list)) and len(item) == 2
