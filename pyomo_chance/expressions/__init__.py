"""Any expression of decisions and random quantities, outcome by outcome. No Pyomo."""
