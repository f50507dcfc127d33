"""Cohorts with a known truth, and samples drawn from them."""
