"""What `robust=True` fits: a study and a prior, with no imputation model of the user's choosing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from bayescc_jax.errors import DataError
from bayescc_jax.inference.posterior import Posterior
from bayescc_jax.priors.blocks import Prior
from bayescc_jax.robust.posterior import DESCRIPTION, robust_posterior
from bayescc_jax.runtime.progress import Progress
from bayescc_jax.study.prior_choice import check_proper, choose_prior
from bayescc_jax.study.study import Study, prepare


@dataclass(frozen=True)
class RobustModel:
    """The counterpart of `Model`.

    Attributes:
        prior_text: The prior in words.
    """

    study: Study
    prior: Prior
    prior_text: str

    @classmethod
    def of(
        cls, formula: str, data: Any, imputation: Any = None, prior: Any = None, **columns: Any
    ) -> "RobustModel":
        """With the arguments of `Model`."""
        if imputation is not None:
            raise DataError(
                "robust=True imputes in its own way, given the outcome, so it cannot be combined with "
                "imputation=. Leave one of them out."
            )
        study = prepare(formula, data, **columns)
        with jax.enable_x64(True):
            chosen, text = choose_prior(prior, study)
        check_proper(chosen, study.cohort)
        return cls(study, chosen, text)

    @property
    def choices(self) -> dict[str, str]:
        is_complete = self.study.cohort.measurements.complete.all()
        return {
            "imputation": "none: nothing is missing" if is_complete else DESCRIPTION,
            "prior": self.prior_text,
        }

    def posterior(
        self, seed: int, chains: int = 4, draws: int = 1000, progress: Progress | None = None
    ) -> Posterior:
        cohort, strata = self.study.cohort, self.study.sampling_stratum
        return robust_posterior(
            cohort, self.prior, strata, chains=chains, draws=draws, seed=seed, progress=progress
        )


def is_robust(robust: Any, given: Mapping[str, bool]) -> bool:
    """The `robust` argument, checked. `given` says which of the arguments about chains the user set."""
    if robust not in (True, False):
        raise DataError(f"robust must be True or False, not {robust!r}.")
    if robust and (names := [name for name, is_given in given.items() if is_given]):
        raise DataError(
            f"robust=True runs no chains on the cohort, so it cannot be combined with {names[0]}=. Leave one "
            "of them out."
        )
    return bool(robust)
