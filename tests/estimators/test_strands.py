"""People with several spells, limits and thresholds: both estimators against sums over every imputation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax.cohort.strands import Strands, joined
from tests.estimators.test_unbiased import (
    DRAWS,
    assert_ratio,
    estimates,
    estimators,
    ratio_and_error,
    two_assays,
)
from tests.oracles import brute_force_log_partial_likelihood as brute_force

pytestmark = [
    pytest.mark.usefixtures("x64", "optimised"),
    pytest.mark.filterwarnings("ignore::bayescc_jax.DataWarning"),
]

nan = np.nan
# People 0 to 2 are unmeasured: one has a gap in follow-up, one is a case, and one dies of something else.
VISITS = pd.DataFrame(
    [
        (0, 0, 2, 0, 0, 0.0, nan),
        (0, 3, 9, 0, 0, 1.0, nan),
        (1, 0, 4, 0, 0, 1.0, nan),
        (1, 4, 6, 1, 0, -1.0, nan),
        (2, 0, 1, 0, 0, 0.5, nan),
        (2, 1, 5, 0, 1, 2.0, nan),
        (3, 0, 1, 0, 0, 0.0, 1.5),
        (3, 1, 2, 1, 0, 0.5, 1.5),
        (4, 0, 7, 1, 0, 1.0, -0.5),
        (5, 1, 3, 0, 1, -0.5, 0.2),
        (6, 0, 4, 1, 0, 0.3, 0.9),
        (7, 0, 8, 0, 1, 0.8, 0.4),
        (8, 0, 9, 0, 0, -0.2, -1.0),
    ],
    columns=["id", "entry", "time", "event", "died", "w", "z"],
)


@pytest.mark.parametrize("kind", ["integrated", "imputed"])
def test_changing_covariates_and_a_competing_cause_average_to_the_enumerated_likelihood(kind):
    beta, donors = np.array([[0.8, -0.4], [-0.5, 0.3]]), VISITS.groupby("id")["z"].first().dropna().to_numpy()
    expected = 0.0
    for choice in itertools.product(range(len(donors)), repeat=3):  # Polya's urn.
        chance = np.prod([(1 + choice[:k].count(each)) / (len(donors) + k) for k, each in enumerate(choice)])
        design = np.column_stack([np.append(donors[list(choice)], donors)[VISITS["id"]], VISITS["w"]])
        causes = zip(beta, ("event", "died"), strict=True)
        logs = [
            brute_force(design @ b, VISITS["time"], VISITS[cause], VISITS["entry"]) for b, cause in causes
        ]
        expected += chance * np.exp(sum(logs))
    model = bcc.Model(
        "Surv(entry, time, event) ~ z + w", VISITS, id="id", competing="died", imputation="bootstrap"
    )
    values = estimates(estimators(model)[kind], [beta.ravel()])
    assert values.std() / np.sqrt(DRAWS) < 0.02 * expected
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(DRAWS)


def predictive(table, columns):
    """Draws of everyone's values from the conjugate posterior of those measured in full."""
    rng, values = np.random.default_rng(1), table[columns].to_numpy()
    design, complete = np.column_stack([np.ones(len(table)), table["w"]]), ~np.isnan(values).any(axis=1)
    estimate = np.linalg.lstsq(design[complete], values[complete])[0]
    residuals, count, size = values[complete] - design[complete] @ estimate, 8 * DRAWS, len(columns)
    sigma = stats.invwishart(complete.sum() - 2, residuals.T @ residuals).rvs(count, rng)
    root = np.linalg.cholesky(sigma.reshape(count, size, size))
    spread = np.linalg.cholesky(np.linalg.inv(design[complete].T @ design[complete]))
    mean = design @ (estimate + spread @ rng.normal(size=(count, 2, size)) @ root.mT)
    return np.where(np.isnan(values), mean + rng.normal(size=mean.shape) @ root.mT, values)


def test_three_normal_columns_in_two_periods_average_to_plain_imputation():
    table = two_assays(partial=False)
    table["c"] = table["a"] * 0 + np.random.default_rng(3).normal(size=16)
    a, b, c = np.moveaxis(predictive(table, ["a", "b", "c"]), -1, 0)
    time, event, rest = (
        table["time"].to_numpy(),
        table["event"].to_numpy(),
        -0.4 * b + 0.3 * c + 0.2 * table["w"].to_numpy(),
    )
    cut = np.median(time[event == 1])

    def likelihood(early, late):
        return np.exp(
            brute_force(early, time, event * (time <= cut)) + brute_force(late, time, event * (time > cut))
        )

    values = np.stack([likelihood(0 * a, 0 * a), likelihood(0.6 * a + rest, -0.3 * a + rest)], axis=1)
    model = bcc.Model(f"Surv(time, event) ~ a:period({cut}) + b + c + w", table)
    assert_ratio(estimators(model)["integrated"], [0.6, -0.3, -0.4, 0.3, 0.2], *ratio_and_error(values))


@pytest.mark.parametrize("kind", ["integrated", "imputed"])
def test_a_limit_and_a_threshold_average_to_imputation_by_rejection(kind):
    table = two_assays(partial=False).assign(low=np.arange(16) == 5)  # A case.
    limit = 0.3
    a = predictive(table.assign(a=table["a"].mask(table["low"])), ["a"])[..., 0]
    a, w = a[a[:, 5] <= limit], table["w"].to_numpy()
    etas = [0 * a, 0.5 * a + 0.9 * (a > -0.2) + 0.2 * w]
    values = np.stack([np.exp(brute_force(eta, table["time"], table["event"])) for eta in etas], axis=1)
    table.loc[5, "a"] = limit
    model = bcc.Model("Surv(time, event) ~ a + I(a > -0.2) + w", table, below_limit={"a": "low"})
    assert_ratio(estimators(model)[kind], [0.5, 0.9, 0.2], *ratio_and_error(values))


def test_spells_share_a_strand_unless_the_effect_of_an_expensive_column_differs():
    def strands(terms, **arguments):
        model = bcc.Model(f"Surv(entry, time, event) ~ {terms}", VISITS, id="id", **arguments)
        return (Strands.of(model._cohort).leading >= 0).sum(axis=0).tolist()

    assert strands("z + w") == [1] * 9
    assert strands("z + w", competing="died") == [2] * 9
    assert strands("z + z:w") == [2] * 4 + [1] * 5


def test_spells_are_joined_only_where_nothing_changes_and_no_time_is_missed():
    cohort = joined(bcc.Model("Surv(entry, time, event) ~ z", VISITS, id="id")._study.cohort)
    assert sorted(zip(cohort.entry[:5], cohort.time[:5], cohort.event[:5], strict=True)) == [
        (0, 2, False),
        (0, 2, True),
        (0, 5, False),
        (0, 6, True),
        (3, 9, False),
    ]
