"""For people who run samplers of their own: stacking cohorts, tuning, and making a `Fit` of their draws."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.cox.timeline import Timeline
from bayescc_jax.errors import DataError, whole_number
from bayescc_jax.estimators.base import Estimator
from bayescc_jax.inference import targets
from bayescc_jax.inference.foreign import foreign_posterior
from bayescc_jax.inference.memory import check_fits
from bayescc_jax.inference.normalising import missing_constant, normalised
from bayescc_jax.inference.settings import PseudoMarginal, Settings
from bayescc_jax.inference.state import Job
from bayescc_jax.inference.tuning import tuned
from bayescc_jax.many import alike, check_same_terms, padded_alike
from bayescc_jax.model import Model
from bayescc_jax.results.fit import Fit, finished_fit
from bayescc_jax.runtime.grid import Grid, stack
from bayescc_jax.runtime.padding import pad
from bayescc_jax.study.prior_choice import check_proper


def stack_cohorts(
    cohorts: Iterable[Model] | Iterable[RiskSets],
    kind: Literal["integrated", "imputed"] = "integrated",
    B: int = 1,
) -> Any:
    """Several cohorts as one pytree with a leading axis, for `jax.vmap` to map over.

    Args:
        cohorts: `Model`s with the same terms, or `RiskSets`. Their sizes may differ.
        kind: For models, as in `Model.estimator`.
        B: Likewise.

    Returns:
        The models' estimators, each whitened for its own cohort. Or the risk sets, lengthened with rows that
        are never at risk: fill each cohort's linear predictors up to the longest with any finite number.

    Example:
        >>> import bayescc_jax as bcc
        >>> small, large = RiskSets.from_times([1, 2], [1, 0]), RiskSets.from_times([1, 2, 3], [1, 1, 1])
        >>> risks = stack_cohorts([small, large])
        >>> np.exp(-jax.vmap(bcc.log_partial_likelihood)(np.zeros((2, 3)), risks)).round().tolist()
        [2.0, 6.0]
    """
    given: list[Any] = list(cohorts) if isinstance(cohorts, Iterable) else []
    if kind not in ("integrated", "imputed"):
        raise DataError(f"The estimator must be 'integrated' or 'imputed', not {kind!r}.")
    if whole_number("B", B, 1) > 1 and kind != "imputed":
        raise DataError(
            "B counts the completed cohorts of kind='imputed'. The integrated estimator has none."
        )
    if given and all(isinstance(each, RiskSets) for each in given):
        return _stacked_risk_sets(given)
    if not given or not all(isinstance(each, Model) for each in given):
        raise DataError(
            "stack_cohorts takes a list of Models, or a list of RiskSets. In place of an estimator give its "
            "Model, so that it can be laid out like the others."
        )
    check_same_terms([model.terms for model in given])
    grid = Grid()
    with grid.entered():
        problems = padded_alike(given, PseudoMarginal() if kind == "imputed" else "auto")
        if len(groups := alike(problems)) > 1:
            raise DataError(
                f"Cohorts {groups[0][0]} and {groups[1][0]} differ in structure, as when only one has late "
                f"entry or gaps, so they cannot share a vmap. Stack each of these groups alone: {groups}."
            )
        target = targets.build(grid, problems)
        estimator = targets.imputed(problems, target, B) if kind == "imputed" else target.estimator
        return jax.device_get(normalised(estimator, missing_constant(grid, problems)))


def tune_pseudo_marginal(model: Model, algorithm: Literal[1, 2, 3] = 3, seed: int = 0) -> PseudoMarginal:
    """Choose B, rho and the thinning for one of the paper's samplers.

    Of the settings under which the noise adds a standard deviation of at most 1.4 to the log acceptance
    ratio, it takes those expected to cost least for each effective draw. It runs no chain.

    Args:
        model: The posterior to be sampled.
        algorithm: 1 draws all the noise afresh, 2 correlates the imputations, and 3 also correlates the
            imputation model's parameters.
        seed: The same seed gives the same choice.

    Raises:
        DataError: If that algorithm would stick with any B up to 256.

    Example:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), "biomarker", size=400)
        >>> tune_pseudo_marginal(Model("Surv(time, event) ~ biomarker + age", study), algorithm=2).rho_gamma
        0.0
    """
    if not isinstance(model, Model):
        raise DataError(f"tune_pseudo_marginal takes a Model(formula, data), not {type(model).__name__}.")
    if algorithm not in (1, 2, 3):
        raise DataError(f"algorithm must be 1, 2 or 3, not {algorithm!r}.")
    grid = Grid()
    with grid.entered():
        return tuned(grid, stack([model.estimator("imputed")]), algorithm, whole_number("seed", seed, 0))


def fit_from(model: Model, draws: Any, seed: int = 0) -> Fit:
    """See `Model.fit_from`."""
    check_proper(model._prior, model._study.cohort)
    grid = Grid()
    with grid.entered():
        estimator = model.estimator()
        x = _leading_coordinates(model, estimator, draws)
        settings = Settings.checked("auto", len(x), x.shape[1], 0, seed, "float64")
        job = Job([model._problem], settings, grid)
        check_fits([model._cohort], settings, grid.home)
        posterior = foreign_posterior(job, model._target[0], stack([estimator]), x)
    return finished_fit(
        posterior,
        model._study,
        model._choices,
        model._warnings,
        make_robust=partial(model._robust.posterior, seed),
    )


def _leading_coordinates(model: Model, estimator: Estimator, draws: Any) -> np.ndarray:
    """As much of the integrated estimator's joint vector as the draws hold."""
    size, shared = estimator.initial_position.size, estimator.prior.size
    wanted = (
        f"fit_from takes an array of shape (chains, draws, {estimator.joint_size}) for the joint vector, or "
        f"(chains, draws, {size}) for the position"
    )
    try:
        x = np.array(draws, float)
    except (TypeError, ValueError):
        raise DataError(f"{wanted}, not a {type(draws).__name__} of other things.") from None
    if x.ndim not in (2, 3) or not x.size:
        raise DataError(f"{wanted}, not {x.shape}.")
    if x.shape[-1] not in (size, estimator.joint_size):
        # The two estimators share the coordinates that give beta, and the imputed one has no others.
        noise, each = x.shape[-1] - shared, model.estimator("imputed").joint_size - shared
        if noise < 0 or noise % (each or noise + 1):
            raise DataError(f"{wanted}, not {x.shape}. Are they from this model's estimator?")
        x = x[..., :shared]
    x = x if x.ndim == 3 else x[None]
    if (broken := np.argwhere(~np.isfinite(x).all(axis=2))).size:
        raise DataError(
            f"{len(broken):,} of the draws are NaN or infinite (first: chain {broken[0, 0]}, draw "
            f"{broken[0, 1]}). Use float64 and a smaller step."
        )
    if _are_coefficients(x, estimator):
        raise DataError(f"These look like log hazard ratios, but {wanted}. Leave out estimator.beta.")
    return x


def _are_coefficients(x: np.ndarray, estimator: Estimator) -> bool:
    """Whether they lie around the posterior's beta, and are nothing like a whitened position."""
    centre = np.asarray(estimator.beta(estimator.initial_position))
    if x.shape[-1] != centre.size:
        return False
    mean, sd = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
    return bool((abs(mean - centre) < sd).all() and (np.minimum(sd, 1 / sd) < 0.4).any())


def _stacked_risk_sets(risks: list[RiskSets]) -> RiskSets:
    rows, slots = (max(each) for each in zip(*((r.stop.size, r.deaths.size) for r in risks), strict=True))
    timeline = Timeline(slots, all(risk.timeline.nested for risk in risks))
    has_strata = any(risk.stratum is not None for risk in risks)

    def lengthened(risk: RiskSets) -> RiskSets:
        stratum = np.zeros_like(risk.stop) if has_strata and risk.stratum is None else risk.stratum
        by_row = jax.tree.map(
            lambda leaf: pad(np.asarray(leaf), rows),
            {"start": risk.start, "stop": risk.stop, "event": risk.event, "stratum": stratum},
        )
        return replace(risk, **by_row, deaths=pad(np.asarray(risk.deaths), slots), timeline=timeline)

    return stack([lengthened(risk) for risk in risks])
