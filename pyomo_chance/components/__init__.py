"""The Pyomo components, and the reading of an expression into its bilinear form."""
