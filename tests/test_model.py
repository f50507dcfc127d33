import blackjax
import jax
import numpy as np
import pytest

import bayescc_jax as bcc
from tests.studies import FORMULA


@pytest.fixture(scope="module")
def model(study):
    return bcc.Model(FORMULA, study)


@pytest.mark.parametrize("kind", ["integrated", "imputed"])
def test_an_estimator_works_under_jit_and_in_blackjaxs_loop_without_x64(model, kind):
    estimator, key = model.estimator(kind, B=1 + (kind == "imputed")), jax.random.key(0)
    position, noise = estimator.initial_position, estimator.sample_noise(key)
    value = jax.jit(estimator)(position, noise)
    with jax.enable_x64(True):
        precise = model.estimator(kind, B=1 + (kind == "imputed"))(
            *jax.tree.map(lambda leaf: np.asarray(leaf, float), (position, noise))
        )
    assert (value.dtype, precise.dtype) == (np.float32, np.float64)
    assert float(value) == pytest.approx(float(precise), rel=1e-5)

    kernel = bcc.correlated_pseudo_marginal(estimator, bcc.proposals.random_walk(0.5), rho=0.99)
    _, (states, infos) = blackjax.util.run_inference_algorithm(key, kernel, 100, initial_position=position)
    assert 0.3 < infos.acceptance_rate.mean() < 0.95
    assert estimator.beta(states.position).shape == (100, 2)


@pytest.mark.parametrize(
    ("arguments", "message"), [(("exact",), "'integrated' or"), (("imputed", 0), "B must")]
)
def test_an_unknown_estimator_is_refused(model, arguments, message):
    with pytest.raises(bcc.DataError, match=message):
        model.estimator(*arguments)


def test_a_column_to_put_on_the_log_scale_is_named_in_any_case(study):
    table = study.assign(CRP=np.exp(study["z"]))
    model = bcc.Model("Surv(time, event) ~ crp", table, imputation=bcc.Regression(log=["crp"]))
    assert "log(CRP)" in repr(model)


def test_many_categorical_expensive_columns_get_a_warning_of_their_cost(study):
    doses = {f"g{k}": np.random.default_rng(k).integers(0, 3, len(study)) + 0 * study["z"] for k in range(7)}
    with pytest.warns(bcc.DataWarning, match="2,187 combinations"):
        bcc.Model("Surv(time, event) ~ " + " + ".join(f"C({name})" for name in doses), study.assign(**doses))
