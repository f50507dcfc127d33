"""Simulated studies that several test files share, so that they share compiled code too."""

import numpy as np
import pandas as pd

FORMULA = "Surv(time, event) ~ z + w"


def censor(table, eta, cases, rng):
    """Add exponential follow-up in which about this share of rows are cases."""
    onset, end = rng.exponential(size=len(table)) / np.exp(eta), rng.uniform(0.3, 1, len(table))
    onset /= np.quantile(onset / end, cases)
    return table.assign(time=np.minimum(onset, end), event=(onset <= end).astype(int))


def sample(table, columns, fraction, rng):
    """Blank the columns outside a subcohort and the cases."""
    table = table.assign(subcohort=(rng.permutation(len(table)) < fraction * len(table)).astype(int))
    table.loc[(table["subcohort"] == 0) & (table["event"] == 0), columns] = np.nan
    return table


def small_study(seed=0, rows=700, effect=0.5, cases=0.08, fraction=0.2):
    rng = np.random.default_rng(seed)
    w = rng.normal(size=rows)
    table = pd.DataFrame({"w": w, "z": 0.5 * w + np.sqrt(0.75) * rng.normal(size=rows)})
    return sample(censor(table, effect * table["z"] + 0.3 * w, cases, rng), ["z"], fraction, rng)


def no_padding(axis, length):
    return length
