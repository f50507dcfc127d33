import numpy as np
import pandas as pd

from bayescc_jax.results.checks.robustness import check_robustness


def summary(mean, sd):
    return pd.DataFrame({"mean": mean, "sd": sd, "mcse_mean": 0.0}, pd.Index(["x", "y", "z"], name="term"))


def test_a_difference_is_flagged_only_if_it_is_beyond_chance_and_large():
    # x differs by much, but so might an estimate with twice the SD; z differs by too little to matter.
    check = check_robustness(summary(0.0, [0.5, 0.95, 1]), summary([1.5, 1.5, 0.4], 1.0))
    assert check.table["flag"].tolist() == [False, True, False]
    assert "y (+1.5 SD). Use robust=True" in check.verdict


def test_hausmans_variance_holds_the_level_when_the_posterior_is_efficient():
    rng, sd, repeats = np.random.default_rng(0), np.array([0.6, 0.8, 0.99]), 300
    efficient = rng.normal(0, sd, (repeats, 3))
    pairs = zip(efficient, efficient + rng.normal(0, np.sqrt(1 - sd**2), (repeats, 3)), strict=True)
    flags = sum(check_robustness(summary(a, sd), summary(b, 1.0)).flagged for a, b in pairs)
    assert 0 < flags < 0.05 * repeats + 3 * np.sqrt(0.05 * repeats)
