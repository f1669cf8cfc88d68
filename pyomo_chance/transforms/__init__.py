"""One file for each registered transformation. Importing this package registers them."""

from . import conic, cvar, kernel_polyhedral, scenario

__all__ = ["conic", "cvar", "kernel_polyhedral", "scenario"]
