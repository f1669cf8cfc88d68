"""Reading expressions into numbers, and writing numbers as expressions."""
