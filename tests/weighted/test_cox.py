import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from survival import r

from bayescc_jax import DataError
from bayescc_jax.weighted.cox import Weights, fit_cox


def unweighted(cohort, ties="efron"):
    return fit_cox(cohort, Weights.constant(np.ones(len(cohort.time)), cohort.event), ties)


def draw(seed, rows=150):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 8, rows).astype(float)
    z, w = rng.standard_normal((2, rows))
    time = entry + np.ceil(4 * rng.exponential(size=rows) * np.exp(-0.5 * z))
    return {"time": time, "event": rng.random(rows) < 0.6, "z": z, "cheap": w, "entry": entry} | {
        "stratum": rng.integers(0, 3, rows)
    }


def test_breslow_ties_with_late_entry_match_a_closed_form(make_cohort):
    # The likelihood is r / (r + 2)^2 * 1 / (r + 1), which is greatest where r^2 + r / 2 = 1.
    entry = np.array([0, 0, 0, 1.0])
    cohort = make_cohort([1, 1, 2, 3], [1, 1, 1, 0], [1, 0, 0, 1], entry=entry)
    risk = (np.sqrt(17) - 1) / 4
    fit = unweighted(cohort, "breslow")
    assert fit.coef == pytest.approx(np.log(risk), abs=1e-10)
    assert 1 / fit.inverse_information == pytest.approx(4 * risk / (risk + 2) ** 2 + risk / (risk + 1) ** 2)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_weighted_fit_and_residuals_match_coxph(make_cohort, ties):
    data = draw(0)
    weight = np.random.default_rng(1).uniform(0.5, 4, len(data["z"]))
    fit = fit_cox(make_cohort(**data), Weights.constant(weight, data["event"]), ties)
    peer = r.coxph(
        "Surv(entry, time, event) ~ z + cheap + strata(stratum)",
        {name: column.tolist() for name, column in data.items()},
        weights=weight.tolist(),
        ties=ties,
        robust=False,
    )
    np.testing.assert_allclose(fit.coef, peer.coefficients, atol=1e-8)
    np.testing.assert_allclose(fit.inverse_information, peer.var, atol=1e-8)
    np.testing.assert_allclose(fit.score, r.residuals(peer, type="score", weighted=True), atol=1e-7)
    np.testing.assert_allclose(fit.schoenfeld.sum(axis=0), 0, atol=1e-8)
    assert not fit.schoenfeld[~data["event"]].any()


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1, 1e9]))
def test_fit_is_equivariant_to_units_origin_and_row_order(make_cohort, seed, unit):
    data = draw(seed, rows=60)
    order = np.random.default_rng(seed).permutation(60)
    moved = {name: column[order] for name, column in (data | {"z": (data["z"] + 1e4) * unit}).items()}
    fit, other = unweighted(make_cohort(**data)), unweighted(make_cohort(**moved))
    assert other.problem is None
    np.testing.assert_allclose(other.coef * [unit, 1], fit.coef, atol=1e-8)


def test_separation_is_reported_for_the_term_that_causes_it(make_cohort):
    data = draw(2)
    data["cheap"] = ~data["event"] & (data["cheap"] > 0)
    assert "for 'w0' may be infinite" in unweighted(make_cohort(**data)).problem


def test_a_continuous_term_that_orders_the_events_is_reported(make_cohort):
    time = np.arange(1.0, 41)
    assert "'z' may be infinite" in unweighted(make_cohort(time, np.ones(40), -(time**2))).problem


@pytest.mark.parametrize(("column", "named"), [("z", "'z', 'w0' cannot"), ("stratum", "^'w0' cannot")])
def test_a_redundant_term_is_refused_by_name(make_cohort, column, named):
    data = draw(3)
    with pytest.raises(DataError, match=named):
        unweighted(make_cohort(**data | {"cheap": 0.3 * data[column] + 1}))
