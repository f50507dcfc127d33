"""One model for each of many markers."""

from bayescc_jax.scanning.call import scan
from bayescc_jax.scanning.result import Scan

__all__ = ["Scan", "scan"]
