import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.estimators.sampled_people import sample_people
from bayescc_jax.inference import run, setup, stand_ins, survey, targets
from bayescc_jax.runtime.grid import Grid
from tests.studies import censor, sample

FORMULA = "Surv(time, event) ~ z + I(z**2) + w"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    w = rng.normal(size=2200)
    full = pd.DataFrame({"w": w, "z": 0.5 * w + rng.normal(size=w.size)})
    return sample(censor(full, 0.4 * full["z"] + 0.1 * full["z"] ** 2 + 0.5 * w, 0.1, rng), ["z"], 0.15, rng)


@pytest.fixture(scope="module")
def model(table):
    return bcc.Model(FORMULA, table)


def test_stand_ins_are_few_and_add_up_to_the_people_that_they_replace(model):
    problem = model._problem
    (everyone, _), (few,) = problem.incomplete.by_kind(merge=True), sample_people(problem, [256], None)
    assert len(few.people) == len(set(few.people)) == 256
    assert set(few.people) < set(everyone.people)
    expected = problem.crude_expected_events
    # A simple random sample of this size would have this standard error.
    error = expected[everyone.people].std() * everyone.count.sum() / 16
    assert abs(few.count @ expected[few.people] - expected[everyone.people].sum()) < error / 4


def test_with_their_remainder_stand_ins_give_the_whole_cohorts_density_and_hazard(model, x64):
    grid, problems = Grid(), [model._problem]
    target = targets.build(grid, problems, targets.FIRST_REQUEST)
    assert target.stand_ins
    few, points = target.estimator, np.random.default_rng(5).standard_normal((1, 16, 6))
    rough, exact = (survey.at_points(grid, each, points) for each in (few, stand_ins.like(target.whole, few)))
    np.testing.assert_allclose(rough.value, exact.value, atol=setup.QUADRATURE_TOLERANCE)
    # The cumulative hazard has a posterior SD of a tenth of itself.
    np.testing.assert_allclose(rough.draw.jumps.cumsum(-1), exact.draw.jumps.cumsum(-1), rtol=0.005)

    far = targets.probe(grid, few, 8 * points[:, :1], target)
    assert far.stand_in_error > setup.QUADRATURE_TOLERANCE
    assert targets.finer(problems, target, far, mixes_badly=False)["sample_size"] > target.stand_ins


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_stand_ins_that_fail_at_the_last_attempt_still_give_way_to_more(table, monkeypatch):
    probe, sizes = targets.probe, []

    def fail_the_first(grid, estimator, positions, target):
        sizes.append(estimator._incomplete_rows)
        return probe(grid, estimator, positions * (8 if len(sizes) == 1 else 1), target)

    monkeypatch.setattr(targets, "probe", fail_the_first)
    monkeypatch.setattr(run, "_MOST_ATTEMPTS", 1)
    fit = bcc.fit(FORMULA, table, draws=50)
    assert sizes[-1] > sizes[0]
    assert fit.diagnostics["quadrature_error"] < setup.QUADRATURE_TOLERANCE
