"""The refinement loop behind ``SolverFactory("chance")``. Importing this package registers it."""

from . import plugin

__all__ = ["plugin"]
