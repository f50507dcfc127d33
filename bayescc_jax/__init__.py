"""Bayesian Cox regression for case-cohort studies, in JAX."""

from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning

__all__ = ["ConvergenceWarning", "DataError", "DataWarning"]
