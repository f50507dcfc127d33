import warnings

import numpy as np
import pytest

import bayescc_jax as bcc
from tests.studies import FORMULA


def test_each_column_gets_the_regression_for_its_type(study):
    kind = study["z"].map(lambda z: "abc"[int(abs(z) * 100) % 3], na_action="ignore")
    table = study.assign(kind=kind, flag=(study["z"] * 1000 // 1) % 2)
    text = repr(bcc.Model(f"{FORMULA} + kind + flag", table))
    assert "multinomial logistic regression for kind, then logistic regression for flag, then normal" in text


def test_too_few_measured_rows_for_the_normal_model_are_refused(study):
    second = study["z"] ** 2
    table = study.assign(z=study["z"].where(study.index % 2 == 0), y=second.where(study.index % 2 == 1))
    with pytest.raises(bcc.DataError, match=r"'z' and 'y'|'y'.*'z'"):
        bcc.Model(f"{FORMULA} + y", table)


def test_a_predictor_that_is_constant_where_measured_is_named(study):
    table = study.assign(site=(study["z"].isna() & (study.index % 7 == 0)).astype(int))
    with pytest.raises(bcc.DataError, match="'site'"):
        bcc.Model(FORMULA, table, auxiliary=["site"])


def test_the_bootstrap_warns_when_a_cheap_covariate_predicts_the_expensive_one(study):
    with pytest.warns(bcc.DataWarning, match="'z' with 'w'"):
        bcc.Model(FORMULA, study, imputation="bootstrap")


def test_the_bootstrap_within_levels_accounts_for_those_levels(study):
    table = study.assign(sex=study.index % 2, w=np.roll(study["w"], 1))
    table["z"] += 2 * table["sex"]
    with pytest.warns(bcc.DataWarning, match="'z' with 'sex'"):
        bcc.Model(f"{FORMULA} + sex", table, imputation="bootstrap")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bcc.Model(f"{FORMULA} + sex", table, imputation=bcc.Bootstrap(within="sex"))


@pytest.mark.parametrize(
    ("within", "message"), [("nowhere", "not a fully observed column"), ("w", "nobody is measured")]
)
def test_the_bootstrap_refuses_levels_that_it_cannot_use(study, within, message):
    with pytest.raises(bcc.DataError, match=message):
        bcc.Model(FORMULA, study, imputation=bcc.Bootstrap(within=within))


def test_the_bootstrap_refuses_partly_measured_rows(study):
    table = study.assign(y=(study["z"] ** 2).where(study.index % 9 > 0))
    with pytest.raises(bcc.DataError, match="copies whole rows"):
        bcc.Model(f"{FORMULA} + y", table, imputation="bootstrap")
