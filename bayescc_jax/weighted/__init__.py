"""The classical estimators, on arrays."""

from bayescc_jax.weighted.methods import METHODS, estimate
from bayescc_jax.weighted.sample import Estimate

__all__ = ["METHODS", "Estimate", "estimate"]
