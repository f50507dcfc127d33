import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference import grid
from tests.studies import FORMULA, small_study


def test_cohorts_of_different_sizes_share_one_compilation_and_keep_their_own_posteriors():
    tables = [
        small_study(seed, rows, effect)
        for seed, rows, effect in [(0, 700, 0.5), (7, 720, -0.5), (2, 300, 0.0)]
    ]
    before = set(grid._programs)
    fits = bcc.fit_many(FORMULA, tables)
    compiled = [key[0].__name__ for key in grid._programs if key not in before]
    assert len(compiled) == len(set(compiled))
    assert fits.converged.all()
    for number in (0, 1):
        together, alone = fits.summary().loc[number], bcc.fit(FORMULA, tables[number], seed=1).summary()
        error = np.hypot(together["mcse_mean"], alone["mcse_mean"])
        assert (abs(together["mean"] - alone["mean"]) < 4 * error).all()


def test_a_bad_cohort_is_named(study):
    with pytest.raises(bcc.DataError, match=r"Cohort 1: .*event"):
        bcc.fit_many(FORMULA, [study, study.assign(event=0)])
