"""The robust estimate: the Cox fit that the whole cohort would give, by imputation given the outcome."""
