"""From the `prior` argument to a prior on each term."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.priors.blocks import DefaultBlock, DistributionBlock, FlatBlock, Prior, PriorBlock
from bayescc_jax.priors.guided import guided_if_needed
from bayescc_jax.priors.shrinkage import Horseshoe, NormalShrinkage, ShrinkageBlock
from bayescc_jax.study.separation import separating_terms
from bayescc_jax.study.study import Study


def choose_prior(prior: Any, study: Study, scale: np.ndarray) -> tuple[Prior, str]:
    """The prior, and its description. `scale` is each term's standard deviation, or one if it is 0/1."""
    names = study.cohort.terms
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
    return Prior(blocks, tuple(terms for terms, _ in assigned)), "; ".join(described)


def check_proper(prior: Prior, cohort: Cohort) -> None:
    """Refuse to sample a posterior that a flat prior leaves improper."""
    pairs = zip(prior.terms, prior.blocks, strict=True)
    flat = {cohort.terms[term] for terms, block in pairs if isinstance(block, FlatBlock) for term in terms}
    if flat and (separating := [name for name in separating_terms(cohort) if name in flat]):
        raise DataError(
            f"{separating} separate the cases from the others at risk, so under a flat prior the posterior "
            "is improper. Use the default prior, or merge or drop those terms."
        )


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
