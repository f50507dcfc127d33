"""Checks of a fit's assumptions, each a table, a verdict and a plot."""
