"""Shortages and tail averages with Vars inside, as terms of ordinary expressions."""
