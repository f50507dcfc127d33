"""Priors on the log hazard ratios."""
