"""Figures and a table after Yiu et al. (arXiv:2007.12974), for any fit. Matplotlib loads on first use."""

from bayescc_jax.results.plots.compositions import composition_table, correlation_heat_map
from bayescc_jax.results.plots.estimates import density_strips, traces

__all__ = ["composition_table", "correlation_heat_map", "density_strips", "traces"]
