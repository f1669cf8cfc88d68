"""Reading what users give: SciPy's objects, tables and labels."""
