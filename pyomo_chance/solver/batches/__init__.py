"""What the search knows of the requirements: values, cuts, spreads, and whether they are convex."""
