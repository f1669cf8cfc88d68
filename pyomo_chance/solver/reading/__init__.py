"""A Pyomo model as arrays, and the judging of a point against its laws."""
