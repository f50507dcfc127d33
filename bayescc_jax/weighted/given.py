"""Sampling weights that come with the table, as in a survey's file."""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from bayescc_jax.cox.sums import sum_by
from bayescc_jax.errors import DataError
from bayescc_jax.weighted.cox import Ties, Weights, fit_cox
from bayescc_jax.weighted.estimate import Design, Estimate
from bayescc_jax.weighted.sample import Sample


def given_weights(sample: Sample, ties: Ties) -> Estimate:
    """The weighted fit with the robust variance, which needs no cohort size."""
    cohort = sample.cohort
    if sample.given_weights is None:
        raise DataError("method='weights' needs the column of sampling weights. Name it in weights=.")
    weight = sample.given_weights * sample.measured[cohort.person]
    if not weight[cohort.event].any():
        raise DataError(
            "No measured case has a positive weight. A case that was certain to be sampled has 1."
        )
    fit = fit_cox(cohort, Weights.constant(weight, cohort.event), ties)

    used, meant = cohort.by_person(weight) > 0, cohort.by_person(sample.given_weights) > 0
    variance = partial(_between_people, np.flatnonzero(used), sample.stratum[used])
    result = Estimate.of(fit, Design(weight, (), variance, robust=True), ties)
    note = f"People with no weight, who are left out: {(~meant).sum():,}."
    doubt = (
        f"{(meant & ~used).sum():,} people have a weight but were not measured in full, so they are left out "
        "and nobody stands for them. If they were not sampled, give them the weight 0. If their assays "
        "failed, raise the others' weights, or use subcohort= and a method such as 'lin-ying'."
    )
    return replace(
        result, notes=() if meant.all() else (note,), doubts=(doubt,) if (meant & ~used).any() else ()
    )


def _between_people(
    used: Int[np.ndarray, " used"],
    stratum: Int[np.ndarray, " used"],
    weighted: Float[np.ndarray, "people sums"],
) -> Float[np.ndarray, "sums sums"]:
    """The variance as if people were drawn with replacement, within the sampling strata if there are any."""
    values, count = weighted[used], np.bincount(stratum)[stratum]
    if stratum.any():
        # A stratum's only member has no spread about its own mean, so it is taken about zero.
        means = sum_by(stratum, values.T, stratum.max() + 1).T[stratum] * ((count > 1) / count)[:, None]
        values = (values - means) * np.sqrt(count / np.maximum(count - 1, 1))[:, None]
    return values.T @ values
