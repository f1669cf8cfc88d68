"""The numerical methods behind quantiles and probabilities."""
