"""Models with subproblems, by Benders decomposition: solve those at a plan, and plan again."""
