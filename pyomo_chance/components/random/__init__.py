"""Random quantities, and their means."""
