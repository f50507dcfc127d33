"""The public names, which the package offers as its own."""

from bayescc_jax.classical import weighted_cox
from bayescc_jax.composing import stack_cohorts, tune_pseudo_marginal
from bayescc_jax.cox.partial_likelihood import log_partial_likelihood
from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.errors import ConvergenceWarning, DataError, DataWarning
from bayescc_jax.fitting import fit
from bayescc_jax.formula.compositions import log_ratios
from bayescc_jax.imputation.bootstrap import Bootstrap
from bayescc_jax.imputation.regression import Regression
from bayescc_jax.inference.settings import PseudoMarginal
from bayescc_jax.kernels import proposals
from bayescc_jax.kernels.pseudo_marginal import correlated_pseudo_marginal
from bayescc_jax.kernels.refresh import noise_refresh
from bayescc_jax.many import fit_many
from bayescc_jax.model import Model
from bayescc_jax.priors.shrinkage import Horseshoe, NormalShrinkage
from bayescc_jax.results import plots
from bayescc_jax.results.export import export_table
from bayescc_jax.results.fit import Fit, load
from bayescc_jax.runtime.cache import enable_cache
from bayescc_jax.scanning import scan
from bayescc_jax.simulation.cohorts import (
    sample_case_cohort,
    sample_nested_case_control,
    simulate_cohort,
    simulate_fatty_acid_study,
)

__all__ = [
    "Bootstrap",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "Horseshoe",
    "Model",
    "NormalShrinkage",
    "PseudoMarginal",
    "Regression",
    "RiskSets",
    "correlated_pseudo_marginal",
    "enable_cache",
    "export_table",
    "fit",
    "fit_many",
    "load",
    "log_partial_likelihood",
    "log_ratios",
    "noise_refresh",
    "plots",
    "proposals",
    "sample_case_cohort",
    "sample_nested_case_control",
    "scan",
    "simulate_cohort",
    "simulate_fatty_acid_study",
    "stack_cohorts",
    "tune_pseudo_marginal",
    "weighted_cox",
]
