"""Hazard ratios read together: joint tests, quantile groups, subgroups and dose-response curves."""
