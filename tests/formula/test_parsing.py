import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescc_jax.errors import DataError
from bayescc_jax.formula.encoding import Encoding
from bayescc_jax.study.study import prepare

pytestmark = pytest.mark.filterwarnings("ignore::bayescc_jax.errors.DataWarning")


@pytest.mark.parametrize(
    "name", ["C15:0", "a b", "class", "1st", "x~y + z^2", "it's", "größe (cm)", "C", "np"]
)
def test_a_backticked_name_may_hold_anything(name, table):
    study = prepare(
        f"Surv(time, event) ~ `{name}` * age + I(`{name}` ** 2)", table.rename(columns={"crp": name})
    )
    assert study.cohort.terms[:3] == (name, "age", f"{name}:age")
    assert study.expensive == (name,)
    np.testing.assert_array_equal(study.cohort.design[:, 3], table.crp**2)


def test_names_that_differ_only_in_symbols_stay_apart(full_table):
    table = full_table.rename(columns={"age": "a:1", "bmi": "a-1", "time": "follow up"})
    cohort = prepare("Surv(`follow up`, event) ~ I(`a:1` - `a-1`)", table).cohort
    assert cohort.terms == ("I(`a:1` - `a-1`)",)
    np.testing.assert_array_equal(cohort.design[:, 0], full_table.age - full_table.bmi)


@pytest.mark.parametrize("level", ["(0, 5]", "1) none", "a . b", "it's ~`x`^2}", "as.factor(", "a\\b"])
def test_a_quoted_level_may_hold_anything(level, full_table):
    table = full_table.replace({"centre": {"north": level}})
    cohort = prepare(f"Surv(time, centre != {level!r}) ~ age", table).cohort
    np.testing.assert_array_equal(cohort.event, table.centre != level)
    cohort = prepare(f"Surv(time, event) ~ C(centre, Treatment({level!r})) + age", table).cohort
    np.testing.assert_array_equal(cohort.design[:, :2].T, [table.centre == "east", table.centre == "west"])
    cohort = prepare(f"Surv(time, event) ~ {{centre == {level!r}}}", table).cohort
    assert cohort.terms == (f"centre == {level!r}",)


@pytest.mark.parametrize(
    ("written", "removed"),
    [
        ("age", "`age`"),
        ("age", "Q('age')"),
        ("`a b`", 'Q("a b")'),
        ("np.log(`age`)", "np.log(age)"),
        ("I(sex == 'male')", 'I(sex=="male")'),
    ],
)
def test_a_term_is_the_same_however_it_is_quoted(written, removed, full_table):
    table = full_table.assign(**{"a b": full_table.age})
    assert prepare(f"Surv(time, event) ~ {written} + bmi - {removed}", table).cohort.terms == ("bmi",)


def test_the_second_argument_of_factor_is_its_levels_as_in_r(full_table):
    cohort = prepare("Surv(time, event) ~ factor(stage, c(3, 2, 1))", full_table).cohort
    np.testing.assert_array_equal(cohort.design.T, [full_table.stage == 2, full_table.stage == 1])


def test_a_header_is_never_code(full_table):
    header = "__import__('sys').exit(1)"
    table = full_table.rename(columns={"fish": header, "bmi": f"1 + {header}"})
    study = prepare(f"Surv(time, event) ~ np.negative(`{header}`)", table, auxiliary=[f"1 + {header}"])
    np.testing.assert_array_equal(study.cohort.design[:, 0], -full_table.fish)
    np.testing.assert_array_equal(study.auxiliary_design[:, 0], full_table.bmi)


def test_habits_from_r_mean_what_they_do_in_r(full_table):
    table = full_table.rename(columns={"age": "age.yrs", "time": "t.exit"})
    formula = (
        "Surv(t.exit, event = event) ~ I((age.yrs + 1)^2 + 1) + as.factor(stage) + ifelse(smoker, 1, bmi)"
    )
    design = prepare(formula, table).cohort.design
    expected = [(full_table.age + 1) ** 2 + 1, table.stage == 2, table.stage == 3]
    np.testing.assert_allclose(design.T, [*expected, np.where(table.smoker, 1, table.bmi)])


@pytest.mark.parametrize(
    "outcome",
    ["entry, time, event", "time=entry, time2=time, event=event", "entry, event=event, time=time"],
)
def test_the_outcome_may_be_named_by_position_or_keyword(outcome, full_table):
    cohort = prepare(f"Surv({outcome}) ~ age", full_table).cohort
    np.testing.assert_array_equal([cohort.entry, cohort.time], [full_table.entry, full_table.time])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + sex", "needs an outcome"),
        ("time ~ age", "must be Surv"),
        ("Surv(time) ~ age", "must be Surv"),
        ("Surv('time', 'event') ~ age", "without quotes"),
        ("Surv(time, event, type='interval') ~ age", "right censoring"),
        ("Surv(time, event ~ age", "brackets"),
        ("Surv(time, event) ~ age +", "Cannot read the terms"),
        ("Surv(time, event) ~ 1", "no term"),
        ("Surv(time, event) ~ strata(sex)", "no term"),
        ("Surv(time, event) ~ .", "Name each"),
        ("Surv(time, event) ~ agee", "Did you mean 'age'"),
        ("Surv(time, event) ~ age + C15:0", "backticks"),
        ("Surv(time, event) ~ age + C15:1", "backticks"),
        ("Surv(time, event) ~ age + cluster(centre)", r"cluster\(\) is not supported"),
        ("Surv(time, event) ~ age + offset(bmi)", r"offset\(\) is not supported"),
        ("Surv(time, event) ~ age + frailty.gamma(centre)", r"frailty\(\) is not supported"),
        ("Surv(time, event) ~ hashed(centre, levels=5)", r"hashed\(\) is not supported"),
        ("Surv(time, event) ~ I(sex == '\\x')", "backslashes"),
        ("Surv(time, event) ~ tt(age)", r"tt\(\) is not supported"),
        ("Surv(time, event) ~ age * strata(sex)", "effect in each stratum"),
        ("Surv(time, stage == 1 | stage == 2) ~ age", "parentheses"),
        ("Surv(time, event) ~ age + np.log(time)", "part of the outcome"),
        ("Surv(time, event) ~ " + "*".join(f"x{k}" for k in range(40)), "expands to more than"),
    ],
)
def test_a_formula_that_cannot_be_fitted_says_why(formula, message, table):
    with pytest.raises(DataError, match=message):
        prepare(formula, table)


def ends_in_a_cohort_or_a_data_error(formula, table, **options):
    try:
        study = prepare(formula, table, **options)
    except DataError:
        return
    cohort, measured = study.cohort, study.cohort.measurements.complete
    assert np.isfinite(cohort.design[measured]).all()
    assert np.isfinite(cohort.measurements.predictors).all()
    assert cohort.event.any()
    assert (cohort.time >= 0).all()
    assert len(cohort.time) + study.counts["dropped"] == len(table)
    if measured.any() and not any(variable.computed for variable in study.encoding.variables):
        loaded = Encoding.from_json(study.encoding.to_json())
        np.testing.assert_allclose(loaded.design(study.table[measured]), cohort.design[measured], atol=1e-12)
        np.testing.assert_array_equal(loaded.strata(study.table), cohort.stratum)


ATOMS = [
    "age",
    "crp",
    "sex",
    "stage",
    "genotype",
    "smoker",
    "copies",
    "ldl",
    "0",
    "2",
    "'male'",
    "None",
    "[1]",
]
CALLS = ["I", "C", "np.log", "scale", "poly", "bs", "cr", "strata", "alr", "np.floor", "np.mean", "np.where"]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds(
            "{}({})".format, st.sampled_from(CALLS), st.lists(inner, min_size=1, max_size=2).map(", ".join)
        )
        | st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/:>&", "**", "=="]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=100)
@given(expressions, st.just("event") | expressions)
def test_any_expression_ends_in_a_cohort_or_a_data_error(session_table, terms, event):
    ends_in_a_cohort_or_a_data_error(f"Surv(time, {event}) ~ bmi + {terms}", session_table)


@settings(max_examples=100)
@given(st.lists(st.sampled_from([*ATOMS, *CALLS, *"()[]{}`'\"~+-*:/,.=|%\\ \n\0é", "%in%"]), max_size=7))
def test_any_text_ends_in_a_cohort_or_a_data_error(session_table, pieces):
    text = "".join(pieces)
    ends_in_a_cohort_or_a_data_error(f"Surv(time, event) ~ {text}", session_table)
    ends_in_a_cohort_or_a_data_error(f"Surv({text}, event) ~ age", session_table)
    ends_in_a_cohort_or_a_data_error("Surv(time, event) ~ crp", session_table, auxiliary=[text])
    ends_in_a_cohort_or_a_data_error("Surv(time, event) ~ crp", session_table, subcohort=text)


CELLS = [0, 1, 2, -1, 0.5, 1e300, np.inf, np.nan, None, "a", "yes", "", "<0.05", "2001-02-03", True]


@settings(max_examples=100)
@given(
    st.sampled_from(["entry", "time", "event", "crp", "age", "sex", "stage", "fish", "subcohort"]),
    st.lists(st.sampled_from(CELLS), min_size=1, max_size=3),
    st.sampled_from([3, 30, 400]),
    st.booleans(),
)
def test_any_cells_end_in_a_cohort_or_a_data_error(session_table, name, cells, spoilt, drop):
    column = [cells[k % len(cells)] for k in range(spoilt)] + session_table[name].tolist()[spoilt:]
    ends_in_a_cohort_or_a_data_error(
        "Surv(entry, time, event) ~ np.log(crp) * age + C(stage) + strata(sex)",
        session_table.assign(**{name: column}),
        auxiliary=["fish"],
        subcohort="subcohort",
        drop_incomplete=drop,
    )
