"""The outcome of a solve, in the form that Pyomo gives it."""
