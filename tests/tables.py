"""A small table with columns of every type, as fixtures."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def session_full_table():
    rng = np.random.default_rng(0)
    n = 400
    return pd.DataFrame(
        {
            "time": 1 + rng.exponential(5, n),
            "event": (rng.random(n) < 0.35).astype(int),
            "entry": rng.uniform(0, 1, n),
            "age": rng.uniform(40, 80, n),
            "bmi": rng.normal(26, 3, n),
            "stage": rng.integers(1, 4, n),
            "sex": rng.choice(["female", "male"], n),
            "centre": rng.choice(["east", "north", "west"], n),
            "smoker": rng.random(n) < 0.4,
            "fish": rng.exponential(30, n),
            "crp": rng.lognormal(0, 0.5, n),
            "ldl": rng.normal(3, 0.5, n),
            "copies": rng.integers(0, 3, n),
            "genotype": rng.choice(["AA", "AG", "GG"], n),
            "subcohort": (rng.random(n) < 0.3).astype(int),
        }
    )


@pytest.fixture
def full_table(session_full_table):
    """A small cohort, measured in full."""
    return session_full_table.copy()


@pytest.fixture(scope="session")
def session_table(session_full_table):
    table = session_full_table.copy()
    for name in ["crp", "ldl", "copies", "genotype"]:
        table[name] = table[name].where((table.event == 1) | (table.subcohort == 1))
    return table


@pytest.fixture
def table(session_table):
    """The same cohort, with four columns measured only in the cases and the subcohort."""
    return session_table.copy()


def cut_follow_up(table, rng, pieces=3, once=(), ends=("event",), shuffle=True):
    """Cut each row at up to `pieces - 1` random times. The columns in `once` stay on one row a person."""
    table = table.assign(id=table.get("id", np.arange(len(table))))
    source = np.repeat(np.arange(len(table)), rng.integers(1, pieces + 1, len(table)))
    rows = table.iloc[source].reset_index(drop=True)
    is_first, is_last = np.diff(source, prepend=-1) > 0, np.diff(source, append=len(table)) > 0
    share = rng.uniform(0.01, 0.99, len(rows))
    share = share[np.lexsort((share, source))]
    rows["time"] = rows["time"].where(is_last, rows["entry"] + share * (rows["time"] - rows["entry"]))
    rows["entry"] = rows["entry"].where(is_first, rows["time"].shift())
    for name in ends:
        rows[name] = rows[name].where(is_last, 0)
    for name in once:
        rank = pd.Series(rng.random(len(rows))).groupby(source).rank()
        rows[name] = rows[name].where(rank == 1)
    return rows.iloc[rng.permutation(len(rows))] if shuffle else rows
