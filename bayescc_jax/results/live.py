"""What a fit made in this process was made from. A loaded fit has none of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from bayescc_jax.inference.posterior import Posterior
from bayescc_jax.results import people
from bayescc_jax.study.study import Study

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Live:
    """The arguments of `finished_fit`, and what several findings work out from them."""

    posterior: Posterior
    study: Study
    choices: dict[str, str]
    warnings: tuple[str, ...]
    make_robust: Callable[[], Posterior] | None

    @property
    def imputations(self) -> Any:
        return self.posterior.imputations

    def completions(self, count: int) -> Iterator[Float[np.ndarray, "people columns"]]:
        """The expensive columns with their gaps filled, alike on every call. With no gaps there is one."""
        measurements, rng = self.study.cohort.measurements, np.random.default_rng(0)
        if measurements.complete.all():
            return iter([measurements.values])
        return (self.imputations.completion(*each, rng) for each in self.imputations.spread(count))

    @cached_property
    def completed(self) -> Float[np.ndarray, "people columns"]:
        return next(self.completions(1))

    @cached_property
    def weights(self) -> Float[np.ndarray, " people"]:
        """Those by which the measured people stand for the cohort."""
        return people.design_weights(self.study)

    def data(self) -> "xr.Dataset":
        """The participants' values that the model read: follow-up and terms by spell, the rest by person."""
        import xarray as xr

        study, cohort, measurements = self.study, self.study.cohort, self.study.cohort.measurements
        competing = np.column_stack([ends for _, ends in cohort.competing]) if cohort.competing else None
        arrays = {
            **{name: ("spell", getattr(cohort, name)) for name in ("entry", "time", "event", "stratum")},
            "owner": ("spell", cohort.person),
            "competing": (("spell", "cause"), competing),
            "design": (("spell", "term"), cohort.design),
            "subcohort": ("person", study.subcohort),
            "expensive": (("person", "column"), measurements.values),
            "limits": (("person", "column"), measurements.limits),
            "predictors": (("person", "predictor"), measurements.predictors),
        }
        labels = {"term": cohort.terms, "column": study.expensive, "predictor": measurements.predictor_names}
        if cohort.competing:
            labels["cause"] = tuple(name for name, _ in cohort.competing)
        return xr.Dataset(
            {name: each for name, each in arrays.items() if each[1] is not None},
            {axis: np.array(names, str) for axis, names in labels.items()},
        )
