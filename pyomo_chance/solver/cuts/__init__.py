"""The rows that stand for the requirements in the master problem, and how each point mends them."""
