"""Kept only until the imputation check reads a model's scales."""

from bayescc_jax.cohort.measurements import Column


class LogColumn(Column):
    pass
