"""From a cohort and an imputation model to a log density of (position, noise)."""
