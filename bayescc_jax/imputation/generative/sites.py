"""Running a user's model, and telling its per-row sites from its parameters."""

import difflib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.primitives import Messenger

from bayescc_jax.cohort.measurements import Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.generative.exclusive import numpyro_alone
from bayescc_jax.imputation.generative.supports import censoring_of, elementwise, onto_support, unwrap

UserModel = Callable[[Mapping[str, np.ndarray]], Any]
LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic, dist.LogNormal)
_NETWORK = "$params"
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True)
class Site:
    """A sample statement.

    Attributes:
        shape: Of its value.
        bounded: Whether its support has a lower bound.
        free_shape: Of a parameter once unconstrained; None for other sites.
        censored: Whether its distribution is one of numpyro's censored ones.
        columns: The expensive columns that it stands for.
    """

    name: str
    shape: tuple[int, ...]
    discrete: bool
    bounded: bool
    observed: bool
    free_shape: tuple[int, ...] | None
    censored: bool
    columns: tuple[int, ...] = ()

    @property
    def width(self) -> int | None:
        return self.shape[1] if len(self.shape) > 1 else None

    @property
    def free_size(self) -> int:
        return 0 if self.free_shape is None else math.prod(self.free_shape)


def refusal(site: str, problem: str) -> DataError:
    return DataError(f"The imputation model's site '{site}' {problem}")


def list_rows(rows: np.ndarray) -> str:
    shown = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
    return (
        f"{len(rows)} row{'s' * (len(rows) > 1)}, at position{'s' * (len(rows) > 1)} {shown} counting from 0"
    )


class ModelData(Mapping[str, np.ndarray]):
    """The model's argument. Columns are NumPy arrays, so that both NumPy and JAX can work on them."""

    def __init__(self, measurements: Measurements) -> None:
        self._measurements = measurements

    def __getitem__(self, name: str) -> np.ndarray:
        if name in (column.name for column in self._measurements.columns):
            raise DataError(
                f"The imputation model reads data['{name}'], an expensive column. Name a site '{name}' "
                "without obs=, and use what numpyro.sample returns: measured values are put in for you."
            )
        if name not in self:
            raise DataError(
                f"The imputation model reads data[{name!r}], which is not a column or has gaps. The fully "
                f"observed columns are: {', '.join(self) or 'none'}."
            )
        values = np.asarray(self._measurements.covariates[name])
        # A copy, which the model may change.
        return values.astype(float if values.dtype.kind == "f" else int)

    def __contains__(self, name: object) -> bool:
        return name in self._measurements.covariates

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(self._measurements.covariates)

    def __len__(self) -> int:
        return len(self._measurements.covariates)


class ModelTrace(Messenger):
    """One traced run of a model, in which `supply` gives the value of every unobserved site."""

    def __init__(self, supply: Callable[[str, dist.Distribution], Array]) -> None:
        super().__init__()
        self.supply = supply
        self.samples: dict[str, dict] = {}
        self.deterministic: dict[str, Any] = {}
        self.networks: dict[str, int] = {}

    def of(self, model: UserModel, measurements: Measurements) -> "ModelTrace":
        try:
            with numpyro_alone(), self:
                model(ModelData(measurements))
        except DataError:
            raise
        except Exception as error:
            where = f"after its site '{list(self.samples)[-1]}'" if self.samples else "before its first site"
            detail = str(error).partition("\n")[0]
            hint = ""
            if isinstance(error, NEEDS_VALUES):
                hint = " Sampled values are traced: use jax.numpy on them, and jnp.where in place of `if`."
            message = f"The imputation model failed {where}, with {type(error).__name__}: {detail}{hint}"
            raise DataError(message) from error
        for name, arrays in self.networks.items():
            if sum(each.startswith(name) for each in self.samples) < arrays:
                raise refusal(
                    name,
                    "is a network with weights that have no prior. Give each one, by random_eqx_module.",
                )
        return self

    def process_message(self, message: dict) -> None:
        message["stop"] = True  # The caller may be inside a numpyro model of its own.
        name = message.get("name", "")
        match message["type"]:
            case "param" if name.endswith(_NETWORK):
                # `random_eqx_module` registers a network's weights, and then samples their replacements.
                message["value"] = message["fn"](*message["args"], **message["kwargs"])
                self.networks[name.removesuffix(_NETWORK)] = len(jax.tree.leaves(message["value"]))
            case "param":
                raise refusal(name, "is a numpyro.param, which has no prior. Use numpyro.sample.")
            case "plate" if message["value"] is None:
                raise refusal(name, "is a plate that subsamples. Leave out subsample_size.")
            case "control_flow":
                raise DataError(
                    "The imputation model samples inside scan or cond, where rows could depend on each "
                    "other. Write its sites with whole arrays."
                )
            case "deterministic":
                self.deterministic[name] = message["value"]
            case "sample" if (
                name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in self.samples
            ):
                raise refusal(
                    name.removesuffix("_unobserved"),
                    "is given obs_mask=. Leave out obs= and obs_mask=, and name its column in expensive=: "
                    "measured values are then put in for you, and the gaps are integrated out.",
                )
            case "sample":
                if name in self.samples:
                    raise refusal(name, "is sampled twice. Sample all rows at once, and name each site once.")
                if sample_shape := message["kwargs"].get("sample_shape"):
                    message["fn"] = message["fn"].expand_by(sample_shape)
                self.samples[name] = message
                if message["value"] is None:
                    message["value"] = self.supply(name, message["fn"])
                else:
                    message["is_observed"] = True


def constrain(prior: dist.Distribution, free: Array) -> tuple[Array, Array]:
    """A parameter's value from unconstrained numbers, and the log Jacobian.

    Location-scale priors are standardised. That removes the neck of a hierarchical model's funnel,
    at whose end its density has no mode.
    """
    base, log_jacobian = unwrap(prior), jnp.zeros(())
    if isinstance(base, dist.MultivariateNormal):
        free = base.loc + jnp.einsum("...ij,...j->...i", base.scale_tril, free)
        log_jacobian = jnp.sum(jnp.log(jnp.diagonal(base.scale_tril, 0, -2, -1)) + jnp.zeros_like(free))
    elif isinstance(base, (*LOCATION_SCALE, dist.ZeroSumNormal)):
        free = getattr(base, "loc", 0.0) + base.scale * free
        log_jacobian = jnp.sum(jnp.log(base.scale) + jnp.zeros_like(free))
    transform = onto_support(prior)
    value = transform(free)
    return value, log_jacobian + jnp.sum(transform.log_abs_det_jacobian(free, value))


def survey(model: UserModel, measurements: Measurements) -> tuple[Site, ...]:
    """The model's sample sites in order, each expensive column matched to one."""
    sites: list[Site] = []
    derived: list[str] = []

    def trace(zero: Array) -> None:
        def supply(name: str, law: Any) -> Array:
            return jnp.broadcast_to(zero, law.shape()).astype(int if _is_discrete(law) else float)

        run = ModelTrace(supply).of(model, measurements)
        sites.extend(_describe(name, message) for name, message in run.samples.items())
        derived.extend(run.deterministic)

    jax.eval_shape(trace, np.zeros(()))
    matched = _match(
        sites, [column.name for column in measurements.columns], derived, len(measurements.values)
    )
    return tuple(_classify(site, matched.get(site.name, ()), measurements) for site in sites)


def _is_discrete(law: Any) -> bool:
    return bool(getattr(law.support, "is_discrete", False))


def _describe(name: str, message: dict) -> Site:
    law, observed, free_shape = message["fn"], message["is_observed"], None
    if not observed and not _is_discrete(law):
        try:
            free_shape = tuple(onto_support(law).inverse_shape(law.shape()))
        except NotImplementedError as error:
            raise refusal(
                name, f"has a support, {law.support}, that cannot be made unconstrained."
            ) from error
    bounded = hasattr(elementwise(law.support), "lower_bound")
    shape = jnp.shape(message["value"]) if observed else law.shape()
    return Site(
        name, tuple(shape), _is_discrete(law), bounded, observed, free_shape, bool(censoring_of(law)[1])
    )


def _match(sites: list[Site], names: list[str], derived: list[str], rows: int) -> dict[str, tuple[int, ...]]:
    """The columns of each site that stands for any."""
    matched = {site.name: [site.name] for site in sites if site.name in names}
    vectors = [s for s in sites if s.name not in matched and not s.observed and s.shape[:-1] == (rows,)]

    def unmatched() -> list[str]:
        return [name for name in names if not any(name in each for each in matched.values())]

    for spelling in (_listed_in, lambda site, left: [name for name in left if name.startswith(site)]):
        for site in vectors:
            if site.name not in matched and len(found := spelling(site.name, unmatched())) == site.width:
                matched[site.name] = found
    spare = [site for site in vectors if site.name not in matched and site.width == len(unmatched()) > 1]
    if len(spare) == 1 and not set(derived) & set(unmatched()):
        matched[spare[0].name] = unmatched()
    for name in unmatched():
        raise _no_site(name, [site for site in sites if site.name not in matched], derived, rows)
    return {site: tuple(map(names.index, columns)) for site, columns in matched.items()}


def _listed_in(site: str, names: list[str]) -> list[str]:
    """The names that occur in a site's name as whole words, in that order."""
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    words = re.findall(rf"(?<![^\W_])(?:{longest_first})(?![^\W_])", site) if names else []
    return list(dict.fromkeys(words))


def _no_site(column: str, spare: list[Site], derived: list[str], rows: int) -> DataError:
    if column in derived:
        return refusal(
            column,
            "is deterministic, so measured values have no density under it. Sample it directly, with "
            "dist.LogNormal or dist.TransformedDistribution for a transformed scale.",
        )
    per_row = [site for site in spare if rows in site.shape and not site.observed]
    message = f"The imputation model has no site named '{column}', which is an expensive column."
    if close := difflib.get_close_matches(column, [site.name for site in per_row or spare], n=1):
        message += f" Is '{close[0]}' a misspelling?"
    if per_row:
        listing = ", ".join(f"'{site.name}' with shape {site.shape}" for site in per_row)
        message += f" These per-row sites match no column: {listing}."
    return DataError(f"{message} Name a site after each column, or a vector site after several, as in 'a,b'.")


def _classify(site: Site, columns: tuple[int, ...], measurements: Measurements) -> Site:
    rows = len(measurements.values)
    if columns:
        if site.observed:
            raise refusal(site.name, "is given obs=. Leave it out: measured values are put in for you.")
        if site.shape != (expected := (rows,) if len(columns) == 1 else (rows, len(columns))):
            raise refusal(
                site.name,
                f"has shape {site.shape}, but needs {expected}: one value for each row of the cohort. Put it "
                "inside numpyro.plate('rows', len(data[...])), and check the shapes of its arguments.",
            )
        return replace(site, free_shape=None, columns=columns)
    if site.observed or (site.discrete and site.shape == (rows,)):
        return site
    if site.discrete:
        raise refusal(site.name, "is a discrete parameter. Sum it out, or give it a continuous prior.")
    if rows in site.shape:
        raise refusal(
            site.name,
            "has a continuous value for every row but is not an expensive column. If it is one, correct its "
            "name. If it is a true value that is only seen with error, name it in expensive=. Otherwise"
            " integrate it out, as dist.StudentT and dist.NegativeBinomial2 do.",
        )
    return site
