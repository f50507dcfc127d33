"""The Wilms study gives the same cohort, and so the same posterior, however it is stored."""

import codecs
import gzip
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from survival import datasets

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.study.study import prepare

FORMULA = "Surv(days, relapse) ~ histol + age_yrs + C(stage)"
STAGES = {1: "local", 2: "beyond kidney", 3: "residual", 4: "metastatic"}


@pytest.fixture(scope="module")
def wilms():
    study = pd.DataFrame(datasets.load_nwtco())
    sampled = study["in.subcohort"].astype(bool)
    return pd.DataFrame(
        {
            "days": study["edrel"],
            "relapse": study["rel"],
            "stage": study["stage"],
            "age_yrs": study["age"] / 12,
            "sampled": sampled.astype(int),
            "histol": (study["histol"] - 1).where(sampled | (study["rel"] == 1)),
        }
    )


def arrays(data, formula=FORMULA):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        study = prepare(formula, data, subcohort="sampled")
    cohort = study.cohort
    measured = cohort.measurements
    return [cohort.time, cohort.event, cohort.design, measured.values, measured.predictors, study.subcohort]


@pytest.fixture(scope="module")
def assert_is_wilms(wilms):
    clean = arrays(wilms)
    stages = [wilms["stage"] == stage for stage in (2, 3, 4)]
    np.testing.assert_array_equal(clean[2], np.column_stack([wilms["histol"], wilms["age_yrs"], *stages]))

    def check(data, formula=FORMULA, rtol=0.0):
        for found, expected in zip(arrays(data, formula), clean, strict=True):
            np.testing.assert_allclose(found, expected, rtol=rtol, strict=True)

    return check


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def with_event(table, no, yes):
    return csv(table.assign(relapse=table["relapse"].map({0: no, 1: yes})))


TEXTS = {
    "plain": csv,
    "utf-8 mark": lambda t: csv(t).encode("utf-8-sig"),
    "utf-16": lambda t: csv(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda t: codecs.BOM_UTF16_BE + csv(t).encode("utf-16-be"),
    "utf-16 without a mark": lambda t: csv(t).encode("utf-16-le"),
    "windows-1252": lambda t: csv(t.assign(centre="Malmö")).encode("cp1252"),
    "windows-1251": lambda t: csv(t.assign(centre="Москва")).encode("cp1251"),
    "windows line ends": lambda t: csv(t, lineterminator="\r\n"),
    "old mac line ends": lambda t: csv(t, lineterminator="\r"),
    "gzip": lambda t: gzip.compress(csv(t).encode(), 1),
    "tabs": lambda t: csv(t, sep="\t"),
    "spaces": lambda t: csv(t, sep=" ", na_rep="NA"),
    "decimal commas": lambda t: csv(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: csv(t, decimal=","),
    "all quoted": lambda t: csv(t, quoting=1),
    "sep line": lambda t: "sep=^\n" + csv(t, sep="^"),
    "titles": lambda t: "Wilms tumour, trials 3 and 4\nRows:,4028\n\n" + csv(t),
    "padded title": lambda t: "Wilms tumour;;;;;\n;;;;;\n" + csv(t, sep=";", decimal=","),
    "empty rows": lambda t: csv(t).replace("\n", "\n\n,,,,,\n  \n", 9) + "\n\n",
    "trailing columns": lambda t: csv(t).replace("\n", ",,\n"),
    "trailing separator below the header": lambda t: csv(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "padded cells": lambda t: csv(t, na_rep="NA").replace(",", " ,\u00a0 "),
    "headers in other case": lambda t: csv(t.rename(columns=lambda c: f" {c.upper().replace('_', ' ')}")),
    "row names": lambda t: csv(t, index=True),
    "junk in an unused column": lambda t: csv(t.assign(note=["<0.05", '1,5 "a"\nb', "1/2/03", 7] * 1007)),
    "true and false": lambda t: with_event(t, "FALSE", "TRUE"),
    "yes and no": lambda t: with_event(t, "No", "Yes"),
    "one and two": lambda t: with_event(t, 1, 2),
    **{
        f"missing as {na}": lambda t, na=na: csv(t, na_rep=na)
        for na in ("NA", ".", "#N/A", "NULL", ".a", " ")
    },
}


@pytest.mark.parametrize("spelling", TEXTS)
def test_every_spelling_of_a_text_file_gives_the_same_cohort(wilms, assert_is_wilms, tmp_path, spelling):
    content = TEXTS[spelling](wilms)
    path = tmp_path / "wilms.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_is_wilms(path)


FILES = {
    "parquet": lambda t, path: t.set_index("days").to_parquet(path),
    "dta": lambda t, path: t.to_stata(path, write_index=False, version=114),
    "DTA": lambda t, path: t.to_stata(path, write_index=False, version=118),
    "dta.gz": lambda t, path: t.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda t, path: pyreadstat.write_sav(t, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "v5.xpt": lambda t, path: pyreadstat.write_xport(t, path, file_format_version=5),
    "csv": lambda t, path: t.to_parquet(path),
}


@pytest.mark.parametrize("suffix", FILES)
def test_every_binary_format_gives_the_same_cohort(wilms, assert_is_wilms, tmp_path, suffix):
    path = str(tmp_path / f"wilms.{suffix}")
    FILES[suffix](wilms, path)
    assert_is_wilms(path)


def test_a_sas_data_set_gives_the_same_cohort(wilms, assert_is_wilms, tmp_path):
    if not hasattr(pyreadstat, "write_sas7bdat"):
        pytest.skip("this pyreadstat cannot write the format")
    pyreadstat.write_sas7bdat(wilms, tmp_path / "wilms.sas7bdat")
    assert_is_wilms(tmp_path / "wilms.sas7bdat")


def test_a_workbook_gives_the_same_cohort_to_the_digits_that_it_stores(wilms, assert_is_wilms, tmp_path):
    wilms.to_excel(tmp_path / "wilms.xlsx", index=False, startrow=2, startcol=1, na_rep="#N/A")
    assert_is_wilms(tmp_path / "wilms.xlsx", rtol=1e-15)


TABLES = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "text": lambda t: t.astype(str),
    "objects": lambda t: t.astype(object),
    "categorical": lambda t: t.assign(stage=pd.Categorical(t["stage"].map(STAGES), [*STAGES.values(), "V"])),
    "repeated index": lambda t: t.set_axis(["a", "b"] * (len(t) // 2)),
    "reversed index": lambda t: t.set_axis(t.index[::-1]),
    "two-level index": lambda t: t.set_index(["stage", "days"], drop=False),
    "polars": pl.from_pandas,
    "lazy polars": lambda t: pl.from_pandas(t).lazy(),
    "arrow": pa.table,
    "lists": lambda t: t.to_dict("list"),
    "arrays": lambda t: {**{c: t[c].to_numpy() for c in t}, "histol": jnp.asarray(t["histol"].to_numpy())},
    "structured array": lambda t: t.to_records(index=False),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_gives_the_same_cohort(wilms, assert_is_wilms, kind):
    assert_is_wilms(TABLES[kind](wilms))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(
    ("codes", "event"),
    [
        ((0, 1), "relapse"),
        ((0, 1), "relapse == 1"),
        ((0, 1), "relapse == 'relapsed'"),
        ((1, 2), "relapse == 2"),
        ((5, 3), "relapse == 3"),
        ((5, 3), "relapse == 'relapsed'"),
    ],
)
def test_value_labels_give_the_same_cohort(wilms, assert_is_wilms, tmp_path, write, codes, event):
    labels = {
        "relapse": dict(zip(codes, ["censored", "relapsed"], strict=True)),
        "stage": STAGES,
        "histol": {0: "favourable", 1: "unfavourable"},
        "age_yrs": {-9: "refused"},
    }
    table = wilms.assign(relapse=np.take(codes, wilms["relapse"]))
    write(table, tmp_path / "wilms", variable_value_labels=labels)
    assert_is_wilms(tmp_path / "wilms", f"Surv(days, {event}) ~ histol + age_yrs + stage")


def test_a_labelled_event_coded_one_and_two_is_read_as_in_r_and_says_so(wilms, tmp_path):
    labels = {"relapse": {1: "well", 2: "relapsed"}}
    table = wilms.assign(relapse=1 + wilms["relapse"])
    pyreadstat.write_dta(table, tmp_path / "wilms", variable_value_labels=labels)
    study = prepare(FORMULA, tmp_path / "wilms")
    assert "relapsed is an event" in " ".join(study.notes + study.warnings)
    np.testing.assert_array_equal(study.cohort.event, wilms["relapse"] == 1)


def test_one_for_yes_and_two_for_no_is_not_read_as_in_r(wilms, assert_is_wilms, tmp_path):
    table = wilms.assign(relapse=2 - wilms["relapse"])
    pyreadstat.write_sav(table, tmp_path / "wilms", variable_value_labels={"relapse": {1: "Yes", 2: "No"}})
    assert_is_wilms(tmp_path / "wilms")


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y"])
def test_dates_give_the_same_follow_up(wilms, tmp_path, style):
    start = pd.Series(pd.Timestamp("1980-01-25"), wilms.index)
    end = start + pd.to_timedelta(wilms["days"], "D")
    wilms.assign(start=start, end=end).to_csv(tmp_path / "wilms.csv", date_format=style)
    cohort = prepare("Surv(start, end, relapse) ~ histol", tmp_path / "wilms.csv").cohort
    np.testing.assert_array_equal(cohort.time - cohort.entry, wilms["days"])


def with_cell(table, name, value):
    table = table.astype({name: object})
    table.loc[10, name] = value
    return csv(table)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda t: with_cell(t, "days", "<0.05"), r"'days'.*'<0\.05' in line 12\b"),
        (lambda t: with_cell(t, "histol", "n.d."), r"'histol'.*'n\.d\.' in line 12\b"),
        (lambda t: with_cell(t, "days", "1,234"), r"'days' is ambiguous.*line 12\b"),
        (lambda t: with_cell(t, "age_yrs", "2,5").replace('"', ""), r"ragged.*line 12 has 7"),
        (lambda t: csv(t.rename(columns={"stage": "days"})), "duplicate.*'days'"),
        (lambda t: csv(t)[:-6], "ragged.*line 4029"),
        (lambda t: csv(t, header=False), "no header"),
        (lambda t: csv(t.assign(days="01/02/2003")), "'days'.*day-first or month-first"),
    ],
)
def test_a_faulty_file_gets_a_message_that_names_the_cause(wilms, tmp_path, write, cause):
    (tmp_path / "wilms.csv").write_text(write(wilms))
    with pytest.raises(DataError, match=cause):
        prepare(FORMULA, tmp_path / "wilms.csv")
