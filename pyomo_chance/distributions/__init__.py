"""Laws of ξ: quantiles along a direction, and samples. Nothing here imports Pyomo."""
