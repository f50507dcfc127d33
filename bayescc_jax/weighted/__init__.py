"""The classical estimators, on arrays."""

from bayescc_jax.weighted.estimate import Estimate
from bayescc_jax.weighted.methods import METHODS, estimate

__all__ = ["METHODS", "Estimate", "estimate"]
