"""Direction nets, kernel polytopes and the lifted ellipsoid. Nothing here imports Pyomo."""
