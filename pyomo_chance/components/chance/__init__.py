"""Chance constraints, and the objectives that are built on them."""
