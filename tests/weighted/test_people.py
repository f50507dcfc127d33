from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescc_jax import DataError
from bayescc_jax.weighted import METHODS, estimate
from bayescc_jax.weighted.risk import AbsoluteRisk


def cut(cohort, rng):
    """The same follow-up in more spells, shuffled. Some cuts fall on event times."""
    for _ in range(3):
        at = np.floor(2 * rng.uniform(cohort.entry, cohort.time)) / 2
        split = np.flatnonzero((at > cohort.entry) & (rng.random(len(at)) < 0.7))
        entry = cohort.entry.copy()
        entry[split] = at[split]
        order = rng.permutation(len(at) + len(split))
        source, is_last = np.r_[np.arange(len(at)), split][order], order < len(at)
        cohort = replace(
            cohort,
            entry=np.r_[entry, cohort.entry[split]][order],
            time=np.r_[cohort.time, at[split]][order],
            event=cohort.event[source] & is_last,
            competing=tuple((name, ends[source] & is_last) for name, ends in cohort.competing),
            **{
                name: getattr(cohort, name)[source] for name in ("stratum", "multipliers", "inputs", "person")
            },
        )
    return cohort


def draw(make_cohort, rng, method, people=240):
    z, w = rng.standard_normal(people), rng.integers(0, 2, people)
    entry = rng.integers(0, 4, people).astype(float)
    time, fate = entry + np.ceil(5 * rng.exponential(size=people) * np.exp(-0.3 * z)), rng.random(people)
    event, other, subcohort = fate < 0.2, fate > 0.85, rng.random(people) < 0.4
    measured = (subcohort | event | other) & (rng.random(people) < 0.95) | (method == "full-cohort")
    cohort = make_cohort(time, event, np.where(measured, z, np.nan), w, entry, rng.integers(0, 2, people))
    return replace(cohort, competing=(("other", other),)), subcohort


@pytest.mark.parametrize("method", [method.name for method in METHODS])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), ties=st.sampled_from(["efron", "breslow"]))
def test_cutting_follow_up_changes_no_estimate_or_standard_error(make_cohort, method, seed, ties):
    rng = np.random.default_rng(seed)
    whole, subcohort = draw(make_cohort, rng, method)
    stratum, weight = rng.integers(0, 2, whole.people), rng.uniform(1, 3, whole.people)
    answers = []
    for cohort in (whole, cut(whole, rng)):
        fit = estimate(
            cohort, subcohort, method, ties=ties, sampling_stratum=stratum, weights=weight[cohort.person]
        )
        answers.append([fit.coef, fit.se])
        if fit.design:
            risk = AbsoluteRisk(cohort, fit.design, fit.ties, fit.coef, ())
            answers[-1].append(
                risk(np.ones((1, 1, 2)), np.array([1]), np.array([2.0]), np.array([7.0])).ravel()
            )
    np.testing.assert_allclose(*answers, rtol=0, atol=1e-6)


def test_the_npmle_refuses_covariates_that_change(make_cohort):
    rng = np.random.default_rng(0)
    cohort = cut(draw(make_cohort, rng, "npmle")[0], rng)
    cohort = replace(cohort, multipliers=np.column_stack([np.ones(len(cohort.time)), cohort.entry]))
    with pytest.raises(DataError, match="method='npmle' cannot fit period"):
        estimate(cohort, method="npmle")
