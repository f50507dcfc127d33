"""A simulated study with the published shape of the application in Yiu et al. (arXiv:2007.12974).

The counts and `_ACIDS` come from the paper's section 4 and Table 2. The paper does not give the other
covariates' distributions or effects, nor the correlations: those are plausible inventions.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.errors import DataError

_ROWS, _CASES, _SUBCOHORT = 22_219, 797, 886
_UNMEASURED_SUBCOHORT, _UNMEASURED_OTHER_CASES = 14, 95
_ZERO = 0.005

# The log-ratio's mean and SD, and the hazard ratio per SD. For C23:0 the mean and SD are those of the
# detected values: with its zeros they come to the published -6.13 and 0.70.
_ACIDS = {
    "C15:0": (-5.42, 0.27, 0.97),
    "C17:0": (-4.86, 0.26, 0.86),
    "C14:0": (-4.95, 0.26, 1.18),
    "C16:0": (-0.59, 0.07, 1.39),
    "C18:0": (-1.36, 0.11, 0.99),
    "C20:0": (-5.89, 0.31, 0.91),
    "C22:0": (-5.27, 0.24, 1.11),
    "C23:0": (-6.01, 0.33, 0.99),
    "C24:0": (-5.44, 0.26, 0.78),
}
_UNDETECTED = {"C23:0": 0.037}

# The mean and SD of log(1 + grams a day).
_DIET = {
    "potatoes": (4.6, 0.5),
    "fruit": (5.2, 0.7),
    "fish": (3.4, 0.6),
    "meat": (4.5, 0.5),
    "dairy": (5.9, 0.5),
}

# How each standardised log-ratio loads on standardised covariates and on three unobserved pathways.
_LOADINGS = {
    "C15:0": {"dairy": 0.35, "meat": -0.10, "odd chain": 0.55, "synthesis": 0.25},
    "C17:0": {"dairy": 0.15, "fruit": 0.15, "fish": 0.10, "bmi": -0.15, "odd chain": 0.65},
    "C14:0": {"dairy": 0.20, "fish": -0.10, "bmi": 0.10, "odd chain": 0.20, "synthesis": 0.65},
    "C16:0": {"potatoes": 0.10, "fruit": -0.10, "waist": 0.15, "odd chain": -0.15, "synthesis": 0.50},
    "C18:0": {"meat": 0.15, "bmi": 0.15, "synthesis": -0.05, "elongation": 0.15},
    "C20:0": {"age": 0.10, "waist": -0.10, "elongation": 0.65},
    "C22:0": {"meat": 0.10, "elongation": 0.80},
    "C23:0": {"dairy": 0.10, "odd chain": 0.15, "elongation": 0.55},
    "C24:0": {"fish": 0.10, "waist": -0.10, "elongation": 0.75},
}

_CONFOUNDERS = {"age": 0.025, "male": 0.1, "waist": 0.045, "bmi": 0.05}
_ACTIVITY = {"Active": 0.0, "Moderately active": 0.05, "Moderately inactive": 0.12, "Inactive": 0.25}


def simulate_fatty_acid_study(seed: int = 0, multiple: int = 1) -> pd.DataFrame:
    """Simulate a case-cohort study of nine saturated fatty acids and type 2 diabetes.

    It has the size and hazard ratios published for EPIC-Norfolk, and none of its data: 22,219 rows,
    797 cases and a random subcohort of 886. The acids `C15:0`, `C17:0`, ... are percentages to two
    decimals, with some zeros. They are missing outside the cases and the subcohort, and at random
    for 14 members of the subcohort and 95 other cases.

    The other columns are `time` (days), `event`, `subcohort`, the confounders `age`, `male`, `waist`,
    `bmi` and `activity`, and the auxiliaries `potatoes`, `fruit`, `fish`, `meat` and `dairy` (grams a
    day, which act through `log(1 + x)`).

    Args:
        seed: Fixes the draw.
        multiple: Multiplies every count.

    Returns:
        The study. `attrs["truth"]` holds the log hazard ratios: for an acid, per subcohort SD of its
        log-ratio to the remainder, with zeros taken as 0.005; for a confounder, per unit.

    Examples:
        >>> study = simulate_fatty_acid_study(seed=1)
        >>> len(study), int(study["event"].sum()), int(study["subcohort"].sum())
        (22219, 797, 886)
    """
    if not isinstance(multiple, int | np.integer) or multiple < 1:
        raise DataError(f"multiple must be a positive whole number, not {multiple!r}.")
    rng = np.random.default_rng(seed)
    size = _ROWS * multiple
    people = _people(rng, size)
    shares = _shares(rng, people)

    members = rng.choice(size, _SUBCOHORT * multiple, replace=False)
    assayed = members[_UNMEASURED_SUBCOHORT * multiple :]
    positive = np.maximum(shares, _ZERO)
    log_ratios = np.log(positive / (100 - positive.sum(axis=1, keepdims=True)))
    acid_effects = np.log([hazard_ratio for _, _, hazard_ratio in _ACIDS.values()])
    eta = (
        log_ratios / log_ratios[assayed].std(axis=0, ddof=1) @ acid_effects
        + people[list(_CONFOUNDERS)].to_numpy(float) @ list(_CONFOUNDERS.values())
        + np.array(list(_ACTIVITY.values()))[people["activity"].cat.codes]
    )
    time, event = _follow(rng, eta, _CASES * multiple)

    subcohort = np.isin(np.arange(size), members)
    other_cases = rng.permutation(np.flatnonzero(event & ~subcohort))
    measured = np.isin(np.arange(size), np.r_[assayed, other_cases[_UNMEASURED_OTHER_CASES * multiple :]])
    outcome = pd.DataFrame({"time": time, "event": event, "subcohort": subcohort}).astype(int)
    acids = pd.DataFrame(np.where(measured[:, None], shares, np.nan), columns=list(_ACIDS))
    study = pd.concat([outcome, acids, people], axis=1)
    study.attrs["truth"] = (
        dict(zip(_ACIDS, acid_effects.tolist(), strict=True))
        | _CONFOUNDERS
        | {f"activity[T.{level}]": effect for level, effect in list(_ACTIVITY.items())[1:]}
    )
    return study


def _people(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """What the health check and the questionnaires record."""
    age = 40 + 39 * rng.beta(1.7, 1.8, size)
    male = rng.binomial(1, 0.45, size)
    bmi = rng.lognormal(np.log(26), 0.14, size)
    waist = 82 + 13 * male + 2.2 * (bmi - 26) + 0.15 * (age - 59) + rng.normal(0, 5, size)
    idleness = 0.04 * (age - 59) + 0.04 * (bmi - 26) + rng.standard_normal(size)
    activity = pd.Categorical.from_codes(np.digitize(idleness, [-1.0, -0.25, 0.6]), pd.Index(list(_ACTIVITY)))
    appetite = rng.standard_normal(size)
    diet = {
        food: np.expm1(mean + sd * (0.28 * appetite + 0.96 * rng.standard_normal(size))).clip(0)
        for food, (mean, sd) in _DIET.items()
    }
    return pd.DataFrame(
        {"age": age, "male": male, "waist": waist, "bmi": bmi, "activity": activity} | diet
    ).round(1)


def _shares(rng: np.random.Generator, people: pd.DataFrame) -> Float[np.ndarray, "rows acids"]:
    """Every row's acids as the laboratory would report them."""
    size = len(people)
    drivers = (
        {name: people[name].to_numpy() for name in ("age", "waist", "bmi")}
        | {food: np.log1p(people[food].to_numpy()) for food in _DIET}
        | {pathway: rng.standard_normal(size) for pathway in ("odd chain", "synthesis", "elongation")}
    )
    drivers = {name: (values - values.mean()) / values.std() for name, values in drivers.items()}
    ratios = np.empty((size, len(_ACIDS)))
    for column, (acid, (mean, sd, _)) in enumerate(_ACIDS.items()):
        explained = np.sum([loading * drivers[name] for name, loading in _LOADINGS[acid].items()], axis=0)
        standard = explained + np.sqrt(1 - explained.var()) * rng.standard_normal(size)
        ratios[:, column] = np.exp(mean + sd * standard) * (rng.random(size) >= _UNDETECTED.get(acid, 0))
    return np.round(100 * ratios / (1 + ratios.sum(axis=1, keepdims=True)), 2)


def _follow(
    rng: np.random.Generator, eta: Float[np.ndarray, " rows"], cases: int
) -> tuple[np.ndarray, np.ndarray]:
    """Days from recruitment in 1993-97 to diagnosis or the end of 2007, with exactly so many cases."""
    closing = 365.25 * rng.uniform(10, 15, len(eta))
    onset = (rng.exponential(size=len(eta)) / np.exp(eta - eta.mean())) ** (1 / 1.3)
    # Rescaling time sets the baseline hazard's level, and leaves the hazard ratios alone.
    onset /= np.sort(onset / closing)[cases - 1 : cases + 1].mean()
    return np.ceil(np.minimum(onset, closing)), onset <= closing
