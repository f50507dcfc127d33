import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataWarning
from bayescc_jax.study.separation import separating_terms
from bayescc_jax.study.study import prepare


def separated(terms, table):
    with pytest.warns(DataWarning, match="separated by"):
        return separating_terms(prepare(f"Surv(time, event) ~ {terms}", table).cohort)


def test_an_ordinary_cohort_has_no_separating_term(table):
    assert separating_terms(prepare("Surv(time, event) ~ crp * sex + genotype + centre", table).cohort) == []


@pytest.mark.parametrize(
    ("level", "expected"), [("west", ["centre[T.west]"]), ("east", ["centre[T.north]", "centre[T.west]"])]
)
def test_a_level_without_events_separates_even_as_the_reference(level, expected, table):
    table.loc[table.centre == level, "event"] = 0
    assert separated("crp + centre + age", table) == expected


def test_an_expensive_reference_level_without_events_separates(table):
    table.loc[table.genotype == "AA", "event"] = 0
    assert separated("genotype + age", table) == ["genotype[T.AG]", "genotype[T.GG]"]


def test_an_empty_cell_of_a_cheap_by_expensive_interaction_separates(table):
    table["high"] = (table.crp > 1).astype(float).mask(table.crp.isna())
    table.loc[table.smoker & (table.high == 0), "event"] = 0
    assert separated("high * smoker + age", table) == ["smoker", "high:smoker"]


def test_a_covariate_that_orders_the_event_times_separates(table):
    assert separated("crp + age", table.assign(age=100 - table.time)) == ["age"]


@settings(max_examples=100)
@given(st.integers(0, 10_000), st.integers(1, 3), st.booleans())
def test_small_cohorts_agree_with_a_linear_programme_over_all_pairs(seed, terms, late):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 3, 14) * float(late)
    time, stratum = entry + rng.integers(1, 5, 14), rng.integers(0, 2, 14)
    event = np.arange(14) < rng.integers(1, 5)
    design = rng.integers(0, 3, (14, terms)).astype(float)
    at_risk = (entry < time[:, None]) & (time >= time[:, None]) & (stratum == stratum[:, None])
    pairs = (design[:, None] - design)[at_risk & event[:, None]]
    monotone = linprog(-pairs.sum(axis=0), -pairs, np.zeros(len(pairs)), bounds=(-1, 1)).fun < -1e-7

    names = tuple("abc"[:terms])
    cohort = Cohort(
        entry if late else None,
        time,
        event,
        stratum,
        names,
        design,
        (None,) * terms,
        None,
        None,
        np.arange(len(time)),
    )
    assert bool(separating_terms(cohort)) == monotone
