"""What stands in for a chance constraint, as plain numbers. Nothing here imports Pyomo.

Transformations write these as Pyomo rows, and the solver gives them to an engine.
"""
