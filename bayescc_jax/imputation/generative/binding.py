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
from bayescc_jax.imputation.generative.censoring import bounds_of
from bayescc_jax.imputation.generative.checks import Trials, check_levels, check_limits
from bayescc_jax.imputation.generative.laplace import Objective
from bayescc_jax.imputation.generative.laws import Need
from bayescc_jax.imputation.generative.model import GenerativeModel, ParameterDensity
from bayescc_jax.imputation.generative.program import Program, compile_model, interpreted, sites_of
from bayescc_jax.imputation.generative.rows import components
from bayescc_jax.imputation.generative.sites import UserModel, refusal
from bayescc_jax.imputation.generative.stages import jit_for_few_calls
from bayescc_jax.imputation.generative.transport import ImproperError, fit_transport
from bayescc_jax.imputation.usage import Usage
from bayescc_jax.runtime.padding import Padding

STARTS = 5
"""Mixtures have local modes, so the best of several searches is kept."""
_MOST_GUIDING_COMPONENTS = 256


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
    takes_limits = True
    can_generate = True

    @property
    def name(self) -> str:
        return getattr(getattr(self.model, "func", self.model), "__name__", type(self.model).__name__)

    def interpret(self, measurements: Measurements) -> Measurements:
        if not measurements.columns:
            return measurements
        with jax.enable_x64(True):
            return interpreted(self.model, measurements)

    def conditioned(self, measurements: Measurements, usage: Usage, padding: Padding) -> GenerativeModel:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return self._bind(measurements, usage, padding)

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

    def _bind(self, measurements: Measurements, usage: Usage, padding: Padding) -> GenerativeModel:
        program = compile_model(self.model, measurements)
        trials = Trials(program, measurements)
        starts = trials.starts(STARTS)
        generic = trials.random.normal(size=len(program.owners))
        trials.check_independence(starts[0])
        posterior = ParameterDensity.of(program, measurements, measurements.complete, padding)
        lower, upper = bounds_of(measurements)
        limited = frozenset(np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)).any(axis=0)).tolist())
        guide = _wider_density(program, measurements, limited, padding) or posterior

        try:
            transport = fit_transport(_objective(guide), starts, dict(program.scales))
        except ImproperError as error:
            raise refusal(
                program.owners[error.args[0]],
                f"is not pinned down by its prior and the {guide.counted.sum()} measured rows"
                ". Give it a proper prior.",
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
                check_levels(
                    site.name, measurements.columns[column], supports[column], column in usage.nonlinear
                )
                check_limits(site.name, lower[:, column], upper[:, column], supports[column])
        return GenerativeModel(
            posterior=posterior,
            transport=transport,
            at_centre=np.asarray(float(log_jacobian) - _objective(posterior)(np.asarray(centre))[0]),  # type: ignore[arg-type]
            keys=trials.row_keys(typical),  # type: ignore[arg-type]
            supports=supports,
            needs=tuple(
                Need(c in usage.nonlinear, cuts, c in usage.read) for c, cuts in enumerate(usage.cuts)
            ),
            limited=limited,
            parameter_size=len(program.owners),
            row_noise_size=sum(site.outline.noise_size for site in program.sites),
            approximate=bool(program.owners),
        )


def _wider_density(
    program: Program, measurements: Measurements, limited: frozenset[int], padding: Padding
) -> ParameterDensity | None:
    """The density given every row of which anything is known, if the complete rows would be a poor guide.

    They are when limits select them by their values, or when they are few, as with a true value that is
    never seen. This only centres and scales the parameters' noise.
    """
    assayed, complete = measurements.assayed.any(axis=1), measurements.complete
    if not limited and complete.sum() > assayed.sum() / 2:
        return None
    informative = np.asarray(assayed | any(site.observed for site in program.sites))
    needs = [Need(column in limited, read=False) for column in range(len(measurements.columns))]
    for order in (64, 32, 16, 8):
        if components(program, order, needs) <= _MOST_GUIDING_COMPONENTS:
            return ParameterDensity.of(program, measurements, informative, padding, order)
    return None


_apply = jit_for_few_calls(lambda function, argument: function(argument))


@jax.jit
def _value_and_gradient(posterior: ParameterDensity, free: Array) -> Array:
    value, gradient = jax.value_and_grad(posterior)(free)
    return -jnp.append(gradient, value)


def _objective(posterior: ParameterDensity) -> Objective:
    on_device = jax.device_put(posterior)

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(_value_and_gradient(on_device, free))
        return both[-1] if np.isfinite(both).all() and both[-1] < 1e29 else math.inf, both[:-1]

    return objective
