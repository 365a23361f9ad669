"""Generalised linear models: the fit that they share, and one module for each family."""
