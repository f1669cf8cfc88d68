"""The refinement loop, and the best verified point that it has found."""
