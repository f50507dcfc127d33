from dataclasses import replace

import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference import run
from bayescc_jax.runtime import programs
from tests.studies import FORMULA, small_study


def test_cohorts_of_different_sizes_share_one_compilation_and_keep_their_own_posteriors():
    tables = [
        small_study(seed, rows, effect)
        for seed, rows, effect in [(0, 700, 0.5), (7, 720, -0.5), (2, 300, 0.0)]
    ]
    before = set(programs._programs)
    fits = bcc.fit_many(FORMULA, tables)
    compiled = [key[0].__name__ for key in programs._programs if key not in before]
    assert len(compiled) == len(set(compiled))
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
