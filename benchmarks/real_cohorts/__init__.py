"""The robust estimate on real cohorts and in simulations, beside its rivals."""
