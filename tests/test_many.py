from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference import run
from bayescc_jax.runtime import programs
from tests.studies import FORMULA, small_study


def test_cohorts_of_different_sizes_share_one_compilation_and_keep_their_own_posteriors(monkeypatch):
    tables = [
        small_study(seed, rows, effect)
        for seed, rows, effect in [(0, 700, 0.5), (7, 720, -0.5), (2, 300, 0.0)]
    ]
    # Programs that are asked for, whether or not an earlier test has compiled them.
    asked, program = set(), programs.program
    with monkeypatch.context() as patch:
        patch.setattr(programs, "program", lambda key, *rest: (asked.add(key), program(key, *rest))[1])
        fits = bcc.fit_many(FORMULA, tables)
    assert [function.__name__ for function, *_ in asked].count("advance") == 1
    assert {shapes[-1].shape[0] for *_, shapes in asked} == {len(tables)}
    assert len({function for function, *_ in asked}) == len(asked)
    assert fits.converged.all()
    for number in (0, 1):
        together, alone = fits.summary().loc[number], bcc.fit(FORMULA, tables[number], seed=1).summary()
        error = np.hypot(together["mcse_mean"], alone["mcse_mean"])
        assert (abs(together["mean"] - alone["mean"]) < 4 * error).all()


def test_a_cohort_that_fails_in_a_good_batch_is_fitted_again_alone(monkeypatch):
    tables, assess, runs = [small_study(seed, 300, 0.3) for seed in range(5)], run.assess, []

    def fail_cohort_2_once(job, stage):
        found = assess(job, stage)
        if not runs:
            found = replace(found, failures=(*found.failures[:2], ("R-hat is 2",), *found.failures[3:]))
        runs.append((list(job.numbers), stage.chains.thin, found.draws["beta"]))
        return found

    monkeypatch.setattr(run, "assess", fail_cohort_2_once)
    fits = bcc.fit_many(FORMULA, tables)
    (_, thin, first), (numbers, more, second) = runs
    assert numbers == [2] * 5
    assert more > thin
    assert fits.converged.all()
    np.testing.assert_array_equal(fits.beta, [*first[:2], second[-1], *first[3:]])


def test_a_bad_cohort_is_named(study):
    with pytest.raises(bcc.DataError, match=r"Cohort 1: .*event"):
        bcc.fit_many(FORMULA, [study, study.assign(event=0)])


@pytest.mark.filterwarnings("ignore:No covariate is missing", "ignore::bayescc_jax.ConvergenceWarning")
def test_a_cohort_measured_in_full_can_be_fitted_beside_its_sample():
    full, sample = small_study(0, 300, fraction=1), small_study(0, 300)
    together, alone = bcc.fit_many(FORMULA, [full, sample]).summary().loc[0], bcc.fit(FORMULA, full).summary()
    error = np.hypot(together["mcse_mean"], alone["mcse_mean"])
    assert (abs(together["mean"] - alone["mean"]) < 4 * error).all()


def test_robust_fits_of_many_cohorts_are_those_of_each_for_the_event_of_interest():
    cohort = bcc.simulate_cohort(1500, visits=2, competing={"biomarker": 0.6}, rate=0.01, seed=1)
    options, formula = cohort.attrs["options"], "Surv(entry, time, event) ~ biomarker + age"
    samples = [
        bcc.sample_case_cohort(cohort, "biomarker", fraction=0.3, seed=seed, id=options["id"])
        for seed in (0, 0)
    ]
    fits = bcc.fit_many(formula, samples, robust=True, **options)
    alone = bcc.fit(formula, samples[0], robust=True, **options)
    assert fits.terms == alone.terms == ("biomarker", "age")
    pd.testing.assert_frame_equal(fits.summary().loc[0].drop(columns="converged"), alone.summary())
    assert not np.isclose(fits.beta[0], fits.beta[1]).all()


@pytest.mark.parametrize("given", [{"imputation": "bootstrap"}, {"sampler": "nuts"}, {"checkpoint": "run"}])
def test_what_cannot_be_combined_with_the_robust_estimate_is_named(study, given):
    with pytest.raises(bcc.DataError, match=f"robust=True.*combined with {next(iter(given))}="):
        bcc.fit(FORMULA, study, robust=True, **given)
