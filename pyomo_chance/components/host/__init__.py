"""Living inside Pyomo: its private names, guards, hidden Constraints, duals and units."""
