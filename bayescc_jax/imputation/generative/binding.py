"""Conditioning a user's numpyro model on a cohort's measurements."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.base import Imputation
from bayescc_jax.imputation.generative.checks import Trials, check_levels
from bayescc_jax.imputation.generative.laplace import Objective
from bayescc_jax.imputation.generative.model import GenerativeModel, RestrictedPosterior
from bayescc_jax.imputation.generative.program import compile_model, sites_of
from bayescc_jax.imputation.generative.sites import UserModel, refusal
from bayescc_jax.imputation.generative.stages import jit_for_few_calls
from bayescc_jax.imputation.generative.transport import ImproperError, fit_transport
from bayescc_jax.runtime.padding import Padding

STARTS = 5
"""Mixtures have local modes, so the best of several searches is kept."""


@dataclass(frozen=True)
class Generative(Imputation):
    """Impute from a generative numpyro model. Passing the bare function as `imputation=` means this.

    Args:
        model: Takes the fully observed columns as a mapping of arrays, and samples a site named after
            each expensive column, with one value for each row of the cohort. It is given no measured
            values: the conditioning is done for it.

    Example:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def skewed(data):
        ...     a = numpyro.sample("a", dist.Normal(0, 5))
        ...     b = numpyro.sample("b", dist.Normal(0, 1))
        ...     s = numpyro.sample("s", dist.HalfNormal(2))
        ...     numpyro.sample("crp", dist.LogNormal(a + b * data["age"], s))
        >>> Generative(skewed).name
        'skewed'
    """

    model: UserModel

    @property
    def name(self) -> str:
        return getattr(getattr(self.model, "func", self.model), "__name__", type(self.model).__name__)

    def bind(
        self, measurements: Measurements, nonlinear: frozenset[int], padding: Padding
    ) -> GenerativeModel:
        for column, values in zip(measurements.columns, measurements.values.T, strict=True):
            if np.isnan(values).all():
                raise DataError(f"'{column.name}' is measured in no row, so it cannot be imputed.")
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return self._bind(measurements, nonlinear, padding)

    def describe(self, measurements: Measurements) -> str:
        with jax.enable_x64(True):
            sites = sites_of(self.model, measurements)
        names = {site.name: [measurements.columns[each].name for each in site.columns] for site in sites}
        imputed = [
            name if [name] == each else f"{name} = ({', '.join(each)})"
            for name, each in names.items()
            if each
        ]
        parameters = ", ".join(site.name for site in sites if site.free_shape is not None) or "none"
        return f"numpyro model {self.name} for {', then '.join(imputed)}; parameters: {parameters}"

    def _bind(
        self, measurements: Measurements, nonlinear: frozenset[int], padding: Padding
    ) -> GenerativeModel:
        program = compile_model(self.model, measurements)
        trials = Trials(program, measurements)
        starts = trials.starts(STARTS)
        generic = trials.random.normal(size=len(program.owners))
        trials.check_independence(starts[0])
        posterior = RestrictedPosterior.of(program, measurements, padding)
        objective = _objective(posterior)

        try:
            transport = fit_transport(objective, starts, dict(program.scales))
        except ImproperError as error:
            raise refusal(
                program.owners[error.args[0]],
                f"is not pinned down by its prior and the {measurements.complete.sum()} rows measured in "
                "full. Give it a proper prior.",
            ) from None
        except (ValueError, NotImplementedError) as error:
            sites = ", ".join(f"'{site.name}'" for site in program.sites)
            raise DataError(f"The imputation model for {sites} cannot be fitted: {error}") from error

        centre, log_jacobian = _apply(transport, np.zeros(len(program.owners)))
        typical = np.asarray(_apply(transport, generic / 3)[0])
        trials.check_independence(typical)
        trials.check_arguments(np.asarray(centre))
        supports = trials.supports(typical)
        for site in program.sites:
            for column in (each for each in site.variables if each < len(supports)):
                check_levels(site.name, measurements.columns[column], supports[column], column in nonlinear)
        return GenerativeModel(
            posterior=posterior,
            transport=transport,
            at_centre=np.asarray(float(log_jacobian) - objective(np.asarray(centre))[0]),  # type: ignore[arg-type]
            keys=trials.row_keys(typical),  # type: ignore[arg-type]
            supports=supports,
            nonlinear=nonlinear,
            parameter_size=len(program.owners),
            row_noise_size=sum(site.outline.noise_size for site in program.sites),
            approximate=bool(program.owners),
        )


_apply = jit_for_few_calls(lambda function, argument: function(argument))


@jax.jit
def _value_and_gradient(posterior: RestrictedPosterior, free: Array) -> Array:
    value, gradient = jax.value_and_grad(posterior)(free)
    return -jnp.append(gradient, value)


def _objective(posterior: RestrictedPosterior) -> Objective:
    on_device = jax.device_put(posterior)

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(_value_and_gradient(on_device, free))
        return both[-1] if np.isfinite(both).all() and both[-1] < 1e29 else math.inf, both[:-1]

    return objective
