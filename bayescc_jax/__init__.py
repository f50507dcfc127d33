"""Bayesian Cox regression for case-cohort studies, in JAX."""

from bayescc_jax.classical import weighted_cox
from bayescc_jax.data.simulate import (
    sample_case_cohort,
    sample_nested_case_control,
    simulate_cohort,
    simulate_fatty_acid_study,
)
from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "sample_case_cohort",
    "sample_nested_case_control",
    "simulate_cohort",
    "simulate_fatty_acid_study",
    "weighted_cox",
]
