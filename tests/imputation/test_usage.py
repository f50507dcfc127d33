import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.cohort.expression import evaluate


@pytest.fixture
def assays(study):
    return study.assign(p=np.exp(study["z"]), q=np.exp(np.sin(9 * study["z"])))


def model(terms, table, **arguments):
    return bcc.Model(f"Surv(time, event) ~ {terms}", table, **arguments)


def as_modelled(built):
    columns = range(len(built._study.expensive))
    return built._usage.on([built._problem.model.scale(column) for column in columns])


def assert_same_terms(built):
    usage = as_modelled(built)
    design = [evaluate(each, usage.measurements.values.T, [], np) for each in usage.features.values()]
    np.testing.assert_allclose(np.transpose(design), built._study.cohort.design, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "held"),
    [
        ("z + q + z:w + I(q / 2 - z):w", 0),
        ("z + I(z**2) + q", 1),
        ("z * q", 1),
        ("np.log(p) + np.log2(q)", 0),
    ],
)
def test_as_few_columns_as_possible_go_on_quadrature_nodes(assays, terms, held):
    assert len(as_modelled(model(terms, assays)).nonlinear) == held


@pytest.mark.parametrize(
    "terms",
    [
        "np.log1p(p / 10)",
        "np.log((2 * p + 1) / q)",
        "I((p + 1) ** -0.5)",
        "np.log(p)",
        "np.log10(p + 2) + p",
        "np.log1p(p)",
        "np.sqrt(p)",
        "I(1 / p)",
        "np.log(p / q)",
    ],
)
def test_a_column_that_must_be_positive_is_modelled_on_the_log_scale_with_the_same_terms(assays, terms):
    built = model(terms, assays)
    assert "log(p" in repr(built).split("imputation:")[1]
    assert_same_terms(built)
    restored = built._problem.model.scale(0).to_user(as_modelled(built).measurements.values[:, 0])
    np.testing.assert_allclose(restored, assays["p"])


@pytest.mark.parametrize("terms", ["np.log1p(p / 10)", "np.sqrt(p + 1)"])
def test_a_shift_is_used_only_where_zeros_need_it(assays, terms):
    assert "for log(p);" in repr(model(terms, assays))
    with_zeros = model(terms, assays.assign(p=assays["p"].mask(assays["p"] < 0.5, 0)))
    assert "for log(p + 1" in repr(with_zeros)
    assert_same_terms(with_zeros)


@pytest.mark.parametrize(
    ("terms", "message"),
    [("np.log(50 - p)", "undefined for some values"), ("I(z > w)", "cuts the continuous")],
)
def test_a_term_that_cannot_be_integrated_is_refused_unless_the_bootstrap_makes_it_safe(
    assays, terms, message
):
    with pytest.raises(bcc.DataError, match=message):
        model(terms, assays)
    assert len(model(terms, assays, imputation="bootstrap").terms) == 1


@pytest.mark.parametrize(
    ("column", "message"), [("z", "not positive"), ("w", "continuous expensive columns are")]
)
def test_the_log_scale_is_refused_for_the_wrong_column(assays, column, message):
    with pytest.raises(bcc.DataError, match=message):
        model("z + w", assays, imputation=bcc.Regression(log=column))


@pytest.mark.parametrize(
    ("terms", "cuts"),
    [
        ("I(z > 0.5)", [0.5]),
        ("I(z >= 0.5)", [np.nextafter(0.5, 0)]),
        ("I(abs(z) <= 1)", [np.nextafter(-1, -2), 1]),
        ("I(z > 0) + I(z > 1):w", [0, 1]),
    ],
)
def test_a_cut_is_the_last_value_on_the_lower_side_of_a_jump(assays, terms, cuts):
    usage = as_modelled(model(terms, assays))
    assert usage.cuts[0].tolist() == cuts
    assert usage.is_stepwise(0)


def test_a_cut_follows_its_column_onto_the_log_scale(assays):
    usage = as_modelled(model("np.log(p) + I(p > 2)", assays))
    assert usage.cuts[0] == pytest.approx([np.log(2)])
    assert not usage.is_stepwise(0)
