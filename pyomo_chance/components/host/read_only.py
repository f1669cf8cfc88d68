"""Views that refuse an edit which would otherwise be accepted and then ignored."""

from __future__ import annotations

from typing import Any, NoReturn

from ...errors import ChanceError


class _Refusing:
    def __setitem__(self, *_: Any) -> NoReturn:
        raise ChanceError(
            "Editing one entry of .p or .distribution would have no effect. Assign the whole "
            "attribute, or set p on one index: constraint[index].p = 0.99."
        )

    update = __delitem__ = __setitem__


class _Dict(_Refusing, dict):  # type: ignore[misc]
    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


class _List(_Refusing, list):  # type: ignore[misc]
    def __reduce__(self) -> tuple:
        return list, (list(self),)


def read_only(given: Any) -> Any:
    """A dict or a list as a copy that cannot be edited; anything else as it is."""
    if isinstance(given, dict):
        return _Dict(given)
    return _List(given) if isinstance(given, list) else given
