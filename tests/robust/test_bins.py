import numpy as np

from bayescc_jax.robust.bins import Donors
from bayescc_jax.study.study import prepare
from tests.studies import small_study


def test_no_bin_straddles_a_cut_of_the_formula():
    study = small_study(rows=2000)
    tie = study["z"].dropna().sort_values().iloc[200]
    donors = Donors.of(prepare(f"Surv(time, event) ~ I(z >= {tie:.17f}) + I(z > 0.6) + w", study).cohort, 0)
    for side in (donors.values >= tie, donors.values > 0.6):
        assert np.isin(donors.by_bin(1.0 * side), (0, 1)).all()
