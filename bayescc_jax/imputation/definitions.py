"""The built-in imputation models, written out as numpyro models.

No fit uses this module: the built-ins have closed forms, which tests hold to these definitions. They
are here to be read, and to be copied as the start of a model of one's own.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpyro.distributions import constraints

from bayescc_jax.imputation.logistic import INTERCEPT_PRIOR_SD, SLOPE_PRIOR_SD

Data = Mapping[str, np.ndarray]


def regression(
    predictors: Sequence[str], shares: Mapping[str, Sequence[float]], continuous: Sequence[str]
) -> Callable[[Data], None]:
    """The default model: each discrete column given those before it, then the continuous ones.

    Args:
        predictors: Fully observed numeric columns.
        shares: For each discrete column, coded from 0, the share of each level among its measured
            values. Its indicators are centred on these when they predict later columns.
        continuous: The names of the continuous columns.
    """

    def model(data: Data) -> None:
        regressors = jnp.asarray(standardised(data, predictors))
        for column, share in shares.items():
            level = logistic(column, regressors, len(share))
            indicators = jax.nn.one_hot(level, len(share)) - np.asarray(share)
            regressors = jnp.hstack([regressors, indicators[:, 1:]])
        if continuous:
            normal(continuous, regressors)

    return model


def standardised(data: Data, predictors: Sequence[str]) -> Float[np.ndarray, "rows regressors"]:
    """An intercept, then each predictor centred on the cohort and, unless it is binary, scaled."""
    columns = [np.ones(len(next(iter(data.values()))))]
    for values in (data[name] for name in predictors):
        columns.append((values - values.mean()) / (1 if np.isin(values, (0, 1)).all() else values.std()))
    return np.column_stack(columns)


def logistic(column: str, regressors: Float[Array, "rows regressors"], levels: int) -> Int[Array, " rows"]:
    """Multinomial logits against the first level, with normal priors."""
    prior_sd = np.array([INTERCEPT_PRIOR_SD] + [SLOPE_PRIOR_SD] * (regressors.shape[1] - 1))
    prior = dist.Normal(0, prior_sd).expand((levels - 1, len(prior_sd))).to_event(2)
    logits = regressors @ jnp.asarray(numpyro.sample(f"{column}_coefficients", prior)).T
    with numpyro.plate("rows", len(regressors)):
        return jnp.asarray(numpyro.sample(column, dist.Categorical(logits=jnp.pad(logits, ((0, 0), (1, 0))))))


def normal(columns: Sequence[str], regressors: Float[Array, "rows regressors"]) -> None:
    """Multivariate normal regression under the Jeffreys prior, |Sigma| ** -((columns + 1) / 2)."""
    size = len(columns)
    flat = dist.ImproperUniform(constraints.real, (), (regressors.shape[1], size))
    mean = regressors @ jnp.asarray(numpyro.sample("coefficients", flat))
    root = jnp.asarray(
        numpyro.sample("root", dist.ImproperUniform(constraints.lower_cholesky, (), (size, size)))
    )
    # The prior on Sigma, times the Jacobian from its Cholesky factor.
    numpyro.factor("jeffreys", -np.arange(1, size + 1) @ jnp.log(jnp.diag(root)))
    with numpyro.plate("rows", len(regressors)):
        if size == 1:
            numpyro.sample(columns[0], dist.Normal(mean[:, 0], root[0, 0]))
        else:
            numpyro.sample(",".join(columns), dist.MultivariateNormal(mean, scale_tril=root))


def bootstrap(measured: Float[np.ndarray, "measured columns"], rows: int) -> Float[Array, "rows columns"]:
    """The Bayesian bootstrap's values for unmeasured rows.

    Its support is the measured values themselves, so it is written already conditioned on them, and
    unlike the others cannot be passed as `imputation=`.
    """
    atoms, multiplicity = np.unique(measured, axis=0, return_counts=True)
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.asarray(multiplicity, float)))
    with numpyro.plate("rows", rows):
        return jnp.asarray(atoms)[numpyro.sample("atom", dist.Categorical(weights))]
