"""SciPy, imported when it is first used. Pyomo makes importing it load all of ``scipy.stats``."""

from __future__ import annotations

import importlib
from typing import Any


class _Submodules:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        module = importlib.import_module(f"scipy.{name}")
        setattr(self, name, module)
        return module


scipy = _Submodules()
