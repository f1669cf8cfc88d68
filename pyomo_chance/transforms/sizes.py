"""How many rows a model gets, and how they are counted."""

#: The rows that a model gets, unless it takes more to keep its optimum, and the work of building
#: them. A solver takes about a second to receive these rows, and the work takes about as long.
ROWS, WORK = 9_000, 12_000
#: With no optimum to show where rows can be spared, it gets this many.
UNFITTED_ROWS = 200_000
#: A row with more terms than this counts as several.
USUAL_LENGTH = 10
#: Rows for each coordinate of a norm: within tol everywhere, and exact in one direction.
LIFTED_ROWS, GRADED_ROWS = 11, 8
#: In spreads: rows that are this close to the truth in all directions survive any change.
CLOSE = 0.02
