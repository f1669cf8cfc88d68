"""Linear programs that are solved afresh in each outcome. Plain numbers, with no Pyomo."""
