"""From the `prior` argument to a prior on each term."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.formula.population import distinct_rows
from bayescc_jax.priors.blocks import DefaultBlock, DistributionBlock, FlatBlock, Prior, PriorBlock
from bayescc_jax.priors.guided import guided_if_needed
from bayescc_jax.priors.shrinkage import Horseshoe, NormalShrinkage, ShrinkageBlock
from bayescc_jax.study.checks import without_latent
from bayescc_jax.study.separation import by_cause, separating_terms
from bayescc_jax.study.study import Study


def choose_prior(prior: Any, study: Study, scale: np.ndarray | None = None) -> tuple[Prior, str]:
    """The prior on the terms of `cohort.over_causes()`, and its description.

    Each cause gets the user's choice, in blocks of its own. `scale` is by default `term_scales(study)`.
    """
    names = study.cohort.terms
    scale = term_scales(study) if scale is None else scale
    assigned = _assign(prior, study)
    covered = [term for terms, _ in assigned for term in terms]
    if repeated := sorted({names[term] for term in covered if covered.count(term) > 1}):
        raise DataError(f"The prior is given more than once for {repeated}. Name each term in one key only.")
    if rest := tuple(term for term in range(len(names)) if term not in covered):
        assigned.append((rest, None))

    blocks = tuple(
        _block(choice, scale[list(terms)], [names[t] for t in terms]) for terms, choice in assigned
    )
    described = [
        _describe(choice) + ("" if len(assigned) == 1 else f" on {', '.join(names[t] for t in terms)}")
        for terms, choice in assigned
    ]
    causes = 1 + len(study.cohort.competing)
    positions = tuple(
        tuple(cause * len(names) + term for term in terms) for cause in range(causes) for terms, _ in assigned
    )
    return Prior(blocks * causes, positions), "; ".join(described + ["alike for each cause"] * (causes > 1))


def term_scales(study: Study) -> Float[np.ndarray, " terms"]:
    """Each term's standard deviation where it is assayed, or one if it is 0/1.

    A value that a person has in several spells counts once, and the zeros outside a term's period do not
    count, so the prior does not depend on where follow-up is cut.
    """
    cohort, scales = _as_assayed(study.cohort), []
    for values, window in zip(cohort.design.T, study.encoding.windows, strict=True):
        counted = ~np.isnan(values) & window.holds(cohort.time)
        values = values[counted]
        if len(cohort.time) > cohort.people:
            values = values[distinct_rows(cohort.person[counted], [values])[0]]
        scales.append(1.0 if ((values == 0) | (values == 1)).all() else values.std(ddof=1))
    return np.array(scales)


def check_proper(prior: Prior, cohort: Cohort) -> None:
    """Refuse to sample a posterior that a flat prior leaves improper, for any cause of the study's cohort."""
    pairs = zip(prior.terms, prior.blocks, strict=True)
    flat = {term for terms, block in pairs if isinstance(block, FlatBlock) for term in terms}
    for cause, model in enumerate(by_cause(_as_assayed(cohort)) if flat else ()):
        found = separating_terms(without_latent(model), is_competing=cause > 0)
        if separating := [name for name in found if model.terms.index(name) in flat]:
            raise DataError(
                f"{separating} separate the cases from the others at risk, so under a flat prior the "
                "posterior is improper. Use the default prior, or merge or drop those terms."
            )


def _as_assayed(cohort: Cohort) -> Cohort:
    if cohort.measurements.limits is None:
        return cohort
    return replace(cohort, measurements=replace(cohort.measurements, values=cohort.measurements.at_limits))


def _assign(prior: Any, study: Study) -> list[tuple[tuple[int, ...], Any]]:
    features = study.cohort.features
    if isinstance(prior, Mapping):
        return [(_terms_of(key, study), choice) for key, choice in prior.items()]
    everything = tuple(range(len(features)))
    if isinstance(prior, NormalShrinkage | Horseshoe):
        return [(tuple(term for term in everything if features[term] is not None) or everything, prior)]
    return [(everything, prior)]


def _terms_of(key: Any, study: Study) -> tuple[int, ...]:
    """A key is a name, or a tuple of names."""
    if isinstance(key, tuple | frozenset) and key:
        return tuple(term for part in key for term in _terms_of(part, study))
    try:
        return study.encoding.positions(key)
    except DataError as error:
        raise DataError(f"The prior cannot be applied. {error}") from None


def _block(choice: Any, scale: np.ndarray, names: list[str]) -> PriorBlock:
    if choice is None:
        return DefaultBlock(scale)
    if isinstance(choice, str) and choice == "flat":
        return FlatBlock(scale)
    if isinstance(choice, NormalShrinkage | Horseshoe):
        return ShrinkageBlock.of(choice, scale)
    from numpyro.distributions import Distribution

    if isinstance(choice, Distribution):
        return guided_if_needed(DistributionBlock.of(choice, scale, names), names)
    raise DataError(
        f"The prior for {names} is {choice!r}. Give None for the default, 'flat', a numpyro distribution "
        "such as numpyro.distributions.Normal(0, 1), NormalShrinkage() or Horseshoe(), or a mapping from "
        "terms to those."
    )


def _describe(choice: Any) -> str:
    if choice is None:
        return "Student t(3, 0, 1) per SD, or per unit of a 0/1 term (default)"
    if isinstance(choice, str):
        return choice
    if isinstance(choice, NormalShrinkage | Horseshoe):
        return f"{choice} per SD"
    from bayescc_jax.imputation.generative.supports import unwrap

    choice = unwrap(choice)
    parameters = [
        name for name in inspect.signature(type(choice)).parameters if name in choice.arg_constraints
    ]
    values = [np.asarray(getattr(choice, name)) for name in parameters]
    shown = [
        f"{n}={v.item():g}" if v.size == 1 else f"{n}=..." for n, v in zip(parameters, values, strict=True)
    ]
    return f"{type(choice).__name__}({', '.join(shown)}) per unit"
