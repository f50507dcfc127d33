"""Terms are held to formulaic's own model matrix."""

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescc_jax.cohort.expression import Apply, Cheap, Expensive, evaluate
from bayescc_jax.errors import DataError
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.study.study import prepare

pytestmark = pytest.mark.filterwarnings("ignore::bayescc_jax.errors.DataWarning")


def study_of(terms, table, **options):
    return prepare(f"Surv(time, event) ~ {terms}", table, **options)


def assert_same_matrix(names, values, expected):
    assert sorted(names) == sorted(expected.columns[1:])
    np.testing.assert_allclose(values, expected[list(names)].to_numpy(float), rtol=1e-9, atol=1e-11)


CHEAP = [
    "age + sex + smoker + C(smoker):bmi",
    "C(stage) * sex * age",
    "sex:centre",
    "age:centre + bmi",
    "sex / centre",
    "sex:centre + centre + sex",
    "(age + bmi + sex)**2 - age:bmi",
    "C(stage, Treatment(2)) + C(centre, contr.treatment('west')) + C(sex, levels=['male', 'female'])",
    "C(stage, Sum) + C(centre, contr.helmert) * age",
    "C(stage, contr.poly) + C(centre, contr.SAS) + C(sex, contr.diff)",
    "C(stage, {'trend': [-1, 0, 1]})",
    "np.log(bmi) + I(age ** 2 / 100) + {age * bmi} + np.sqrt(fish) + log10(fish) + np.cbrt(age)",
    "scale(age) + center(bmi) + standardize(fish) + scale(np.log(age), ddof=0):sex",
    "poly(age, 4) + poly(bmi, 2, raw=True)",
    "bs(age, df=6) + bs(bmi, knots=[24, 28], degree=2) + bs(fish, df=3, degree=1)",
    "bs(age, knots=[50, 60, 60, 60, 60, 70])",
    "bs(age, df=4, include_intercept=True) + fish:bs(bmi, df=4, include_intercept=True)",
    "cc(age, df=3, constraints='center', lower_bound=50, upper_bound=70, extrapolation='clip')",
    "cr(age, df=3, constraints='center', lower_bound=50, upper_bound=70, cyclic=True)",
    "cr(age, df=4, constraints='center'):sex + cc(bmi, df=4, constraints='center')",
    "I(age > 60) + C(bmi >= 25) + I((sex == 'male') & (stage != 2)) + I(centre.isin(['east']))",
    "np.where(smoker, age, 0) + np.clip(bmi, 22, 30) + I(age // 10) + I(fish - fish.mean())",
]


@pytest.mark.parametrize("terms", CHEAP)
def test_cheap_terms_match_formulaic_in_the_cohort_and_in_new_rows_of_a_saved_fit(terms, full_table):
    study = study_of(terms, full_table)
    expected = formulaic.model_matrix(terms, full_table)
    assert_same_matrix(study.cohort.terms, study.cohort.design, expected)
    loaded = Encoding.from_json(study.encoding.to_json())
    assert loaded == study.encoding
    assert_same_matrix(loaded.terms, loaded.design(full_table[7:9]), expected[7:9])


EXPENSIVE = [
    "crp * ldl + crp:age + ldl:sex",
    "genotype * age + C(genotype):crp",
    "C(genotype, Treatment('GG')) + C(ldl > 3):bmi",
    "C(genotype, Sum) * smoker",
    "I(crp ** 2) + np.log(crp) + I(crp / bmi) + np.square(ldl) + np.clip(ldl, 2.5, None)",
    "I(genotype == 'AG') + np.where(ldl > 3, crp, age) + np.abs(ldl - 3) + np.exp(-crp)",
    "scale(np.log(crp)) + center(ldl):age + I(ldl / ldl.std())",
    "poly(crp, 3) + bs(ldl, df=5)",
    "cr(np.log(crp), df=3, constraints='center') * sex",
]


@pytest.mark.parametrize("terms", EXPENSIVE)
def test_expensive_terms_match_formulaic_on_the_measured_rows(terms, table):
    cohort = study_of(terms, table).cohort
    measured = table.crp.notna().to_numpy()
    expected = formulaic.model_matrix(terms, table[measured])
    assert_same_matrix(cohort.terms, cohort.design[measured], expected)
    assert np.isnan(cohort.design[~measured][:, [each is not None for each in cohort.features]]).all()


@pytest.mark.parametrize(
    "terms", ["bs(ldl, df=6, extrapolation='extend')", "cr(ldl, df=5, constraints='center')", "poly(ldl, 5)"]
)
def test_bases_of_imputed_values_match_formulaic_beyond_the_measured_range(terms, table):
    cohort = study_of(terms, table).cohort
    imputed = pd.DataFrame({"ldl": np.linspace(0, 6, len(table))})
    expected = formulaic.model_matrix(terms, table.dropna()).model_spec.get_model_matrix(imputed)
    assert_same_matrix(cohort.terms, cohort.design_given(imputed.to_numpy()), expected)


@given(
    st.lists(
        st.sets(st.sampled_from(["sex", "centre", "age", "C(smoker)"]), min_size=1), min_size=1, max_size=4
    )
)
def test_any_set_of_interactions_is_coded_as_formulaic_codes_it(session_full_table, terms):
    terms = " + ".join(":".join(sorted(term)) for term in terms)
    cohort = study_of(terms, session_full_table).cohort
    assert_same_matrix(cohort.terms, cohort.design, formulaic.model_matrix(terms, session_full_table))


def test_a_term_splits_into_a_cheap_multiplier_and_an_expensive_feature(table):
    cohort = study_of("crp:age + bmi + ldl + I(crp / bmi)", table).cohort
    assert cohort.terms == ("crp:age", "bmi", "ldl", "I(crp / bmi)")
    assert cohort.features == (Expensive(0), None, Expensive(1), Apply("divide", (Expensive(0), Cheap(0))))
    ones = np.ones(len(table))
    np.testing.assert_array_equal(cohort.multipliers, np.column_stack([table.age, table.bmi, ones, ones]))
    np.testing.assert_array_equal(cohort.inputs, table[["bmi"]])


def test_features_evaluate_alike_under_jax(table, x64):
    cohort = study_of(
        "cr(crp, df=3) + I(ldl * np.floor(age))", table.dropna(), expensive=["crp", "ldl"]
    ).cohort
    traced = jax.jit(lambda z, x: jnp.stack([evaluate(each, z, x, jnp) for each in cohort.features], axis=1))
    found = traced(cohort.measurements.values.T, cohort.inputs.T)
    np.testing.assert_allclose(found, cohort.design, atol=1e-12)


def test_an_unconstrained_natural_spline_spans_formulaics_with_the_baseline(full_table):
    design = study_of("cr(age, knots=[50, 60, 70])", full_table).cohort.design
    free = formulaic.model_matrix("cr(age, knots=[50, 60, 70]) - 1", full_table).to_numpy()
    assert design.shape[1] == 4
    assert np.linalg.matrix_rank(np.column_stack([design, free]), tol=1e-8) == 5


@pytest.mark.parametrize("terms", ["sex + age - 1", "0 + sex + age", "1 + sex + age"])
def test_the_intercept_changes_nothing(terms, full_table):
    assert study_of(terms, full_table).cohort.terms == ("sex[T.male]", "age")


def test_an_effect_in_each_stratum_leaves_out_the_strata_themselves(full_table):
    terms = study_of("sex:centre + strata(centre)", full_table).cohort.terms
    assert terms == tuple(f"sex[T.male]:centre[{name}]" for name in ["east", "north", "west"])


def test_term_groups_gather_the_columns_of_each_term(table):
    assert study_of("C(copies) + age", table).encoding.term_groups == {
        "C(copies)": ("C(copies)[T.1]", "C(copies)[T.2]"),
        "age": ("age",),
    }


@pytest.mark.parametrize(
    ("name", "positions"),
    [("copies", (0, 1)), ("C( copies )", (0, 1)), ("C(copies)[T.2]", (1,)), ("`age`", (2,))],
)
def test_a_name_stands_for_a_coefficient_a_term_or_a_factors_column(table, name, positions):
    assert study_of("C(copies) + age", table).encoding.positions(name) == positions


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("np.floor(crp)", "cannot be computed from imputed values of 'crp'"),
        ("I(crp.rank())", "cannot be computed from imputed"),
        ("pd.cut(crp, [0, 1, 9])", "cannot be computed from imputed"),
        ("C(copies * 2)", "could take a new level"),
        ("cc(crp, df=4)", "cyclic"),
        ("np.log(copies)", r"'np.log\(copies\)' is not finite in rows"),
        ("np.log(stage - 1)", "not finite in rows"),
        ("I(sex * 2)", "'sex' is categorical"),
        ("I(sex == 'man')", "no level 'man'"),
        ("C(stage, Treatment(7))", "has the level 7"),
        ("C(stage, levels=[1, 2])", "must name each"),
        ("I(age & smoker)", "not 0 or 1"),
        ("poly(stage, 3)", "too few distinct values"),
        ("cr(age, df=1)", "straight line"),
        ("poly(age, 400)", "limit is 10"),
        ("bs(age, df=1000000)", "limit is 50"),
        ("C(age):C(bmi)", "Too many terms"),
        ("undefined(age)", "Cannot evaluate"),
    ],
)
def test_what_cannot_be_computed_exactly_is_refused(terms, message, table):
    with pytest.raises(DataError, match=message):
        study_of(terms, table)


def test_exp10_is_a_power_of_ten_in_plain_python_too(full_table):
    design = study_of("np.round(exp10(entry), 3)", full_table).cohort.design
    np.testing.assert_allclose(design[:, 0], np.round(10**full_table.entry, 3))


@pytest.mark.parametrize("test", ["smokes == 'yes'", "smokes.isin(['yes'])", "'Male' == sex"])
def test_plain_python_that_would_miss_a_level_is_refused(test, full_table):
    table = full_table.assign(smokes=np.where(full_table.smoker, "yes", "no"))
    with pytest.raises(DataError, match="does not find that level"):
        study_of(f"np.where({test}, 'a', np.where(age > 60, 'b', 'c'))", table)


def test_plain_python_may_compare_a_factor_with_its_levels(full_table):
    design = study_of("np.where(sex == 'male', 'b', 'a')", full_table).cohort.design
    np.testing.assert_array_equal(design[:, 0], full_table.sex == "male")


def test_an_identifier_is_refused_as_a_factor(full_table):
    table = pd.concat([full_table] * 2, ignore_index=True).assign(id=np.arange(800))
    with pytest.raises(DataError, match=r"Too many levels of 'C\(id\)': 800"):
        study_of("C(id)", table)
