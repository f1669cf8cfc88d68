"""``make_chance``: restating an ordinary Constraint, or a whole model."""
