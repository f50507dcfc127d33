"""What the user can say when detection cannot know, and the portable format."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayescc_jax.errors import DataError
from bayescc_jax.files import as_table, clean_column

TOWNS = pd.DataFrame({"time": [1.5, 2.0], "town": ["\u0141\u00f3d\u017a", "Pozna\u0144"]})


@pytest.fixture
def workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        for number, name in enumerate(["Pilot", "Main study", "2019"]):
            pd.DataFrame({"time": [number, 5], "event": [0, 1]}).to_excel(
                writer, sheet_name=name, index=False
            )
        writer.book["2019"].sheet_state = "hidden"
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("sheet", "number"), [("main_study", 1), (0, 0), (1, 1), ("1", 1), ("2019", 2), (2019, 2)]
)
def test_a_sheet_is_chosen_by_name_or_position(workbook, sheet, number):
    assert as_table(workbook, ["time"], sheet=sheet)["time"].iloc[0] == number


@pytest.mark.parametrize("sheet", ["Final", 3, -1, True])
def test_an_unknown_sheet_is_refused_with_the_names_of_the_others(workbook, sheet):
    with pytest.raises(DataError, match="'Pilot', 'Main study' and '2019'"):
        as_table(workbook, sheet=sheet)


@pytest.mark.parametrize("encoding", ["cp1250", "ISO-8859-2", "utf-16"])
def test_a_named_encoding_is_used(encoding, tmp_path):
    TOWNS.to_csv(path := tmp_path / "towns.csv", index=False, encoding=encoding)
    assert as_table(path, encoding=encoding)["town"].tolist() == TOWNS["town"].tolist()
    with pytest.raises(DataError, match=r"Line \d is not utf-8"):
        as_table(path, encoding="UTF8")


@pytest.mark.parametrize("encoding", ["cp1250", "latin2"])
def test_a_named_encoding_overrules_an_old_stata_file(encoding, tmp_path):
    garbled = TOWNS.assign(town=[town.encode(encoding).decode("latin1") for town in TOWNS["town"]])
    garbled.to_stata(path := tmp_path / "towns.dta", write_index=False, version=114)
    assert as_table(path, encoding=encoding)["town"].tolist() == TOWNS["town"].tolist()


def test_an_option_that_cannot_apply_is_refused(workbook, tmp_path):
    TOWNS.to_csv(text := tmp_path / "towns.csv", index=False)
    for data, option, message in [
        (workbook, {"encoding": "cp1250"}, "workbook, to which encoding= does not apply"),
        (text, {"sheet": 0}, "text, to which sheet= does not apply"),
        (text, {"encoding": "hex"}, "no encoding 'hex'"),
        (text, {"encoding": 1252}, "no encoding 1252"),
        (TOWNS, {"sheet": 0}, "table in memory"),
    ]:
        with pytest.raises(DataError, match=message):
            as_table(data, **option)


def test_a_portable_file_is_read_whatever_its_name_and_refused_if_cut_short(tmp_path):
    written = pd.DataFrame(
        {"x": [0.25, np.nan] * 50, "sex": ["male", "female"] * 50, "seen": datetime.date(2001, 2, 3)}
    )
    pyreadstat.write_por(written, path := tmp_path / "cohort.dat")
    table = as_table(path)
    np.testing.assert_allclose(table["X"], written["x"], rtol=1e-12)
    assert clean_column(table["SEX"]).tolist() == written["sex"].tolist()
    assert (table["SEEN"] == pd.Timestamp("2001-02-03")).all()
    path.write_bytes(path.read_bytes()[:-246])
    with pytest.raises(DataError, match="SPSS portable: it seems truncated"):
        as_table(path)
