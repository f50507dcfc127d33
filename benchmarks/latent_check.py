"""Fits with a user's imputation model, against NumPyro's NUTS on explicit unknowns.

The reference shares no code with the package. Continuous missing values are NUTS's own coordinates,
under the partial likelihood. NUTS cannot move discrete ones, nor cross between the modes of a mixture.
For those the baseline hazard's jumps are coordinates, and each row is summed over a grid of values.

Run `python -m benchmarks.latent_check` for the table in docs/numpyro-models.md. The cohorts are
small and compilation dominates, so XLA_FLAGS=--xla_backend_optimization_level=0 saves time.
"""

import argparse
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_feasible
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

import bayescc_jax as bcc

ROWS = 120
PRIOR = dist.Normal(0, 2)
Data = Mapping[str, np.ndarray]


def linear(data: Data, name: str = "") -> Any:
    """The predictor is standardised inside the model, as users do."""
    intercept, slope = numpyro.sample(f"coefficients{name}", dist.Normal(0, 1).expand([2]))
    return intercept + slope * (data["x"] - data["x"].mean()) / data["x"].std()


def positive(name: str, median: float = 1.0) -> Any:
    return numpyro.sample(name, dist.LogNormal(np.log(median), 0.5))


def one_site(distribution: Callable[[Data], dist.Distribution]) -> Callable[[Data], Any]:
    return lambda data: numpyro.sample("z", distribution(data))


def gamma(data: Data) -> dist.Distribution:
    shape = positive("shape", 3)
    return dist.Gamma(shape, shape * jnp.exp(-linear(data) / 2))


def categorical(data: Data) -> dist.Distribution:
    return dist.Categorical(logits=jnp.stack([np.zeros(ROWS), linear(data), linear(data, "2")], axis=1))


def ordered(data: Data) -> dist.Distribution:
    ascending = dist.TransformedDistribution(dist.Normal(np.zeros(2), 1), dist.transforms.OrderedTransform())
    return dist.OrderedLogistic(linear(data), numpyro.sample("cuts", ascending))


def mixture(data: Data) -> dist.Distribution:
    share, gap = numpyro.sample("share", dist.Beta(3, 3)), positive("gap", 2)
    parts = dist.Normal(linear(data)[:, None] + gap * np.arange(2), positive("scale", 0.5))
    return dist.MixtureSameFamily(dist.Categorical(jnp.stack([1 - share, share])), parts)


def by_centre(data: Data) -> dist.Distribution:
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    effects = spread * numpyro.sample("effects", dist.Normal(0, 1).expand([len(np.unique(data["centre"]))]))
    return dist.Normal(linear(data) + effects[data["centre"]], positive("scale"))


def vector(data: Data) -> None:
    root = positive("scale") * numpyro.sample("correlation", dist.LKJCholesky(2, 2.0))
    mean = jnp.stack([linear(data), linear(data, "2")], axis=1)
    numpyro.sample("z,w", dist.MultivariateNormal(mean, scale_tril=root))


def dependent(data: Data) -> None:
    z = numpyro.sample("z", dist.LogNormal(linear(data), positive("scale", 0.5)))
    mean = linear(data, "2") + numpyro.sample("link", dist.Normal(0, 1)) * jnp.log(z)
    numpyro.sample("w", dist.Normal(mean, positive("scale2")))


def log_normal(data: Data) -> dist.Distribution:
    return dist.LogNormal(linear(data), positive("s"))


def censored(data: Data) -> dist.Distribution:
    within = dist.RightCensoredDistribution(log_normal(data), data["above"])
    return dist.LeftCensoredDistribution(within, data["below"])


def hurdle(data: Data) -> dist.Distribution:
    return dist.HurdleLogNormal(jax.nn.sigmoid(linear(data, "2")), linear(data), positive("s", 0.5))


def with_error(data: Data) -> None:
    """`reading` is known for everyone, and `w` repeats it for some."""
    z, error = numpyro.sample("z", dist.Normal(linear(data), positive("s"))), positive("error", 0.5)
    numpyro.sample("reading", dist.Normal(z, error), obs=data["reading"])
    numpyro.sample("w", dist.Normal(z, error))


def flag_limits(cohort: pd.DataFrame) -> pd.DataFrame:
    return cohort.assign(below=cohort.z <= 0.9, above=cohort.z > 2, z=cohort.z.clip(0.9, 2))


def hide_true_values(cohort: pd.DataFrame) -> pd.DataFrame:
    return cohort.assign(z=np.nan, w=cohort.repeat.where(cohort.w.notna()))


def keep_validation_sample(cohort: pd.DataFrame) -> pd.DataFrame:
    return cohort.assign(z=cohort.z.where(cohort.centre < 3), w=cohort.repeat.where(cohort.centre > 2))


@dataclass(frozen=True)
class Case:
    """A model, and a covariate to suit it, from a standard normal.

    Attributes:
        grid: Values to sum over, evenly spaced unless they have `widths`.
        in_formula: How many of the columns have a term.
        cut: Makes the term a threshold.
        recorded: What becomes of the simulated table before the analyst sees it.
    """

    model: Callable[[Data], Any]
    covariate: Callable[[np.ndarray], np.ndarray]
    grid: np.ndarray | None = None
    columns: tuple[str, ...] = ("z",)
    widths: np.ndarray | float = 1.0
    in_formula: int = 2
    cut: float | None = None
    recorded: Callable[[pd.DataFrame], pd.DataFrame] = lambda cohort: cohort

    @property
    def terms(self) -> list[str]:
        return [
            name if self.cut is None else f"I({name} > {self.cut})"
            for name in self.columns[: self.in_formula]
        ]

    def term(self, values: Any) -> Any:
        return values if self.cut is None else values > self.cut


POSITIVE = np.exp(np.arange(-5, 4, 0.05) + 0.025)


CASES = {
    "Normal, random effects": Case(one_site(by_centre), lambda u: u),
    "LogNormal": Case(one_site(log_normal), lambda u: np.exp(u / 2)),
    "StudentT": Case(
        one_site(lambda d: dist.StudentT(2 + positive("df", 3), linear(d), positive("s"))), np.sinh
    ),
    "Gamma": Case(one_site(gamma), lambda u: (1 + u / 6) ** 3),
    "Beta": Case(
        one_site(lambda d: dist.BetaProportion(jax.nn.sigmoid(linear(d)), positive("precision", 5))),
        lambda u: 1 / (1 + np.exp(-u)),
    ),
    "TruncatedNormal": Case(
        one_site(lambda d: dist.TruncatedNormal(linear(d), positive("s"), low=0.0)),
        lambda u: np.logaddexp(0, u),
    ),
    "Mixture of two normals": Case(
        one_site(mixture), lambda u: u / 2 + 1.5 * (u > 0.3), np.linspace(-6, 8, 100)
    ),
    "Bernoulli": Case(
        one_site(lambda d: dist.Bernoulli(logits=linear(d))), lambda u: 1.0 * (u > 0.3), np.arange(2)
    ),
    "Categorical": Case(one_site(categorical), lambda u: np.digitize(u, [-0.4, 0.6]), np.arange(3)),
    "OrderedLogistic": Case(one_site(ordered), lambda u: np.digitize(u, [-0.4, 0.6]), np.arange(3)),
    "Poisson": Case(
        one_site(lambda d: dist.Poisson(jnp.exp(linear(d)))),
        lambda u: np.floor(np.exp(0.5 + u / 2)),
        np.arange(30),
    ),
    "MultivariateNormal": Case(vector, lambda u: u, columns=("z", "w")),
    "Normal given LogNormal": Case(dependent, lambda u: np.exp(u / 2), columns=("z", "w")),
    "LogNormal, with a threshold": Case(
        one_site(log_normal), lambda u: np.exp(u / 2), POSITIVE, widths=0.05 * POSITIVE, cut=1
    ),
    "LogNormal, censored on both sides": Case(
        one_site(censored), lambda u: np.exp(u / 2), recorded=flag_limits
    ),
    "HurdleLogNormal": Case(
        one_site(hurdle),
        lambda u: (u > -0.4) * np.exp(u / 2),
        np.append(0, POSITIVE),
        widths=np.append(1, 0.05 * POSITIVE),
    ),
    "Measurement error, replicates": Case(
        with_error, lambda u: u, columns=("z", "w"), in_formula=1, recorded=hide_true_values
    ),
    "Measurement error, validation sample": Case(
        with_error, lambda u: u, columns=("z", "w"), in_formula=1, recorded=keep_validation_sample
    ),
}


def simulate(case: Case, seed: int) -> pd.DataFrame:
    """Sorted by falling time. Some cases are unmeasured, and some rows have only one of two columns."""
    random = np.random.default_rng(seed)
    x, centre = random.normal(size=ROWS), np.arange(ROWS) % 5
    latent = 0.4 * x + 0.3 * random.normal(size=5)[centre] + 0.8 * random.normal(size=ROWS)
    z, w = case.covariate(latent), 0.5 * latent + random.normal(size=ROWS)
    time = random.exponential(size=ROWS) * np.exp(-0.6 * (z - z.mean()) / z.std() - 0.3 * x)
    end = np.quantile(time, 0.25)
    cohort = pd.DataFrame(
        {"time": np.minimum(time, end), "event": time < end, "x": 50 + 10 * x, "centre": centre}
    )
    measured = random.random(ROWS) < np.where(cohort.event, 0.85, 0.35)
    for name, values in zip(case.columns, (z, w), strict=False):
        cohort[name] = np.where(measured & (random.random(ROWS) < 0.85), values, np.nan)
    cohort["reading"], cohort["repeat"] = z + 0.5 * random.normal(size=(2, ROWS))
    return case.recorded(cohort).sort_values("time", ascending=False, ignore_index=True)


class Unknowns(Messenger):
    """Observes each expensive site. Its gaps become latent sites, or are masked if it has a grid."""

    def __init__(self, cohort: pd.DataFrame, case: Case) -> None:
        super().__init__()
        self.cohort, self.case = cohort, case
        self.values: dict[str, Any] = {}

    def process_message(self, message: dict) -> None:
        names = message["name"].split(",")
        if message["type"] != "sample" or names[0] not in self.case.columns:
            return
        law, given = message["fn"], self.cohort[names].to_numpy().reshape(message["fn"].shape())
        gaps = np.isnan(given)
        if isinstance(law, dist.LeftCensoredDistribution):
            below, above = self.cohort.below.to_numpy(), self.cohort.above.to_numpy()
            latent = np.flatnonzero(gaps | below | above)
            free = numpyro.sample("free", dist.Normal(np.zeros(len(latent))).mask(False))
            # The log of a censored value is its limit's, moved outwards by exp(free).
            outwards = (1.0 * above - below)[latent]
            logs = jnp.where(
                outwards, np.log(np.nan_to_num(given, nan=1))[latent] + outwards * jnp.exp(free), free
            )
            numpyro.factor("jacobian", jnp.sum(logs + np.abs(outwards) * free))
            message["fn"], value = law.base_dist.base_dist, jnp.asarray(given).at[latent].set(jnp.exp(logs))
        elif self.case.grid is not None:
            self.law, value = law, np.nan_to_num(given).astype(self.case.grid.dtype)
            message["fn"] = law.mask(~gaps)
        else:
            free = numpyro.sample(f"free {names}", dist.Normal(np.zeros(gaps.sum())).mask(False))
            transform = dist.biject_to(law.support if len(names) == 1 else dist.constraints.real)
            numpyro.factor(f"jacobian {names}", transform.log_abs_det_jacobian(free, transform(free)).sum())
            value = jnp.asarray(given).at[np.nonzero(gaps)].set(transform(free))
        message.update(value=value, is_observed=True)
        self.values.update(zip(names, value.reshape(ROWS, -1).T, strict=True))


def reference(case: Case, cohort: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
    """Draws of the expensive columns' log hazard ratios."""
    event, cheap = cohort.event.to_numpy(), (cohort.x.to_numpy() - 50) / 10

    def model() -> None:
        unknowns = Unknowns(cohort, case)
        with unknowns:
            case.model({name: cohort[name].to_numpy() for name in cohort.drop(columns=list(case.columns))})
        terms = [case.term(unknowns.values[name]) for name in case.columns[: case.in_formula]]
        beta = numpyro.sample("beta", PRIOR.expand([len(terms) + 1]))
        eta = beta[-1] * cheap + sum(beta[k] * term for k, term in enumerate(terms))
        if case.grid is None:
            numpyro.factor("partial likelihood", jnp.sum((eta - jax.lax.cumlogsumexp(eta))[event]))
            return
        log_jumps = numpyro.sample("log jumps", dist.Normal(np.zeros(event.sum())).mask(False)) - 5
        hazard = (cohort.time.to_numpy()[:, None] >= cohort.time.to_numpy()[event]) @ jnp.exp(log_jumps)
        levels = case.grid[:, None]
        options = beta[-1] * cheap + beta[0] * case.term(levels)
        log_weight = unknowns.law.log_prob(levels) + np.log(np.reshape(case.widths, (-1, 1)))
        summed = jax.nn.logsumexp(
            log_weight + event * options - hazard * jnp.exp(jnp.minimum(options, 50)), 0
        )
        by_row = jnp.where(cohort.z.isna().to_numpy(), summed, event * eta - hazard * jnp.exp(eta))
        numpyro.factor("likelihood", log_jumps.sum() + by_row.sum())

    def start() -> dict[str, Any]:
        trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible))
        latent = {name: site for name, site in trace.get_trace().items() if not site.get("is_observed", True)}
        return {name: dist.biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}

    @jax.jit  # Much faster than numpyro's set-up, step by step.
    def run(initial: dict[str, Any]) -> Any:
        kernel = NUTS(potential_fn=partial(potential_energy, model, (), {}), target_accept_prob=0.85)
        sampler = MCMC(kernel, num_warmup=400, num_samples=draws, progress_bar=False)
        sampler.run(jax.random.key(seed), init_params=initial)
        return sampler.get_samples()["beta"]

    random = np.random.default_rng(0)
    initial = {name: random.normal(0, 0.1, each.shape) for name, each in jax.eval_shape(start).items()}
    return np.asarray(run(initial))[None, :, :-1]


def summarise(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (chains, draws, terms): means, standard deviations, and the means' Monte Carlo errors."""
    sd = draws.std(axis=(0, 1))
    return draws.mean(axis=(0, 1)), sd, sd / np.sqrt(effective_sample_size(draws))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two models, and short chains")
    parser.add_argument("--only", nargs="+", choices=CASES, help="the models to run")
    parser.add_argument("--imputed", action="store_true", help="use the imputed estimator")
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the chains; the cohorts are fixed")
    arguments = parser.parse_args()
    names = arguments.only or (["LogNormal", "Bernoulli"] if arguments.quick else list(CASES))
    draws = 500 if arguments.quick else arguments.draws
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bcc.DataWarning)

    sampler: Any = bcc.PseudoMarginal(B=4, rho=0.9, rho_gamma=0.9) if arguments.imputed else "auto"
    options = {
        "sampler": sampler,
        "chains": 2,
        "draws": draws * (25 if arguments.imputed else 1),
        "prior": PRIOR,
    }

    print("| Model | Term | NUTS | bayescc-jax | z |\n|---|---|---|---|---|")
    for name in names:
        case = CASES[name]
        cohort = simulate(case, seed=list(CASES).index(name))
        formula = f"Surv(time, event) ~ {' + '.join(case.terms)} + I((x - 50) / 10)"
        fit = bcc.fit(
            formula,
            cohort,
            expensive=case.columns,
            imputation=case.model,
            seed=arguments.seed,
            progress=False,
            **options,
        )
        theirs, ours = summarise(reference(case, cohort, draws, arguments.seed)), summarise(fit.beta)
        for k, column in enumerate(case.terms):
            z = (ours[0][k] - theirs[0][k]) / np.hypot(ours[2][k], theirs[2][k])
            cells = " | ".join(f"{mean[k]:.3f} ({sd[k]:.3f})" for mean, sd, _ in (theirs, ours))
            print(f"| {name} | {column} | {cells} | {z:+.1f} |", flush=True)


if __name__ == "__main__":
    main()
