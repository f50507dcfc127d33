import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescc_jax as bcc
from bayescc_jax.cli.choices import below_limit_of, cohort_size_of, prior_of


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("normal(0.1, 2)", stats.norm(0.1, 2)),
        (" Normal( scale=2, loc=-1e-1 ) ", stats.norm(-0.1, 2)),
        ("student-t(3, 0.5, scale=2)", stats.t(3, 0.5, 2)),
        ("cauchy(0, 2.5)", stats.cauchy(0, 2.5)),
        ("laplace(1, 3)", stats.laplace(1, 3)),
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
    ],
)
def test_a_named_prior_has_the_density_of_that_name(text, expected):
    with jax.enable_x64(True):
        np.testing.assert_allclose(prior_of([text]).log_prob(0.7), expected.logpdf(0.7), rtol=1e-10)


def test_priors_by_term_keep_commas_and_equals_signs_inside_a_term():
    texts = ["bs(age, df=3), `a,b`=flat", "I(x == 1)=horseshoe(0.05, slab_df=3)", "C(g)[T.a=b]=default"]
    assert prior_of(texts) == {
        ("bs(age, df=3)", "`a,b`"): "flat",
        ("I(x == 1)",): bcc.Horseshoe(0.05, slab_df=3),
        ("C(g)[T.a=b]",): None,
    }


@pytest.mark.parametrize(
    "texts",
    [
        ["normal"],
        ["normal(1)"],
        ["normal(0, 0)"],
        ["normal(nan, 1)"],
        ["normal(0, 1+1)"],
        ["normal(0, scale=1, scale=2)"],
        ["student-t(-3, 0, 1)"],
        ["uniform(1, 0)"],
        ["flat(1)"],
        ["horseshoe(-1)"],
        ["gamma(1, 1)"],
        ["__import__('os').getcwd()"],
        ["flat", "age=flat"],
        ["age=flat", "age=default"],
    ],
)
def test_a_doubtful_prior_is_refused(texts):
    with pytest.raises(bcc.DataError, match=r"--prior|Horseshoe"):
        prior_of(texts)


@given(st.lists(st.sampled_from([*"(),=` 1-", "normal", "horseshoe", "flat", "scale", "1e999"])).map("".join))
def test_any_text_ends_in_a_prior_or_a_data_error(text):
    try:
        prior = prior_of([text])
    except bcc.DataError:
        return
    assert prior is not None


@pytest.mark.parametrize("texts", [["many"], ["-5"], ["10", "20"], ["a=1", "20"], ["a=1", "a=2"]])
def test_a_doubtful_cohort_size_is_refused(texts):
    with pytest.raises(bcc.DataError, match="--cohort-size"):
        cohort_size_of(texts, strata=1)


@pytest.mark.parametrize("texts", [["crp"], ["0.2"], ["=0.2"], ["crp="], ["crp=1,500"], ["crp=1", "crp=2"]])
def test_a_doubtful_limit_is_refused(texts):
    with pytest.raises(bcc.DataError, match="--below-limit"):
        below_limit_of(texts)
