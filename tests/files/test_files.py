import datetime
import gzip
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.files import as_table, binary, clean_column, files, find_column, numeric_codes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "error::FutureWarning")

SMALL = pd.DataFrame({"time": np.arange(50) / 4, "event": np.arange(50) % 2, "x": np.arange(50.0)})
WRITERS = {
    "csv.gz": SMALL.to_csv,
    "xlsx": SMALL.to_excel,
    "parquet": SMALL.to_parquet,
    "dta": lambda path: SMALL.to_stata(path, version=118),
    "old.dta": SMALL.to_stata,
    "sav": lambda path: pyreadstat.write_sav(SMALL, path),
    "xpt": lambda path: pyreadstat.write_xport(SMALL, path),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="cohort.csv"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return as_table(folder / name)

    return read


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for suffix, write in WRITERS.items():
        write(folder / f"cohort.{suffix}")
    return {suffix: (folder / f"cohort.{suffix}").read_bytes() for suffix in WRITERS}


def test_rows_keep_their_line_numbers_and_the_notes_say_what_was_decided(read):
    table = read('Title\n\ntime;Größe;note\n1;2,5;"two\nlines"\n\n3;n.d.;\n4;1,5;\n'.encode("cp1252"))
    assert list(table.index) == [4, 7, 8]
    notes = " ".join(table.attrs["notes"])
    for decision in ("Windows-1252", "semicolons", "decimal commas", "header is on line 3", "1 empty row"):
        assert decision in notes
    assert as_table(table).attrs == table.attrs
    with pytest.raises(DataError, match=r"'n\.d\.' in line 7"):
        clean_column(table["Größe"])
    with pytest.raises(DataError, match="Windows-1252"):
        find_column(table, "height")


def test_decimal_commas_elsewhere_settle_a_comma_but_not_a_point(read):
    table = read("a;b;c\n0,5;1,234;1.234\n2;7;7\n")
    assert clean_column(table["b"]).tolist() == [1.234, 7]
    with pytest.raises(DataError, match="'c' is ambiguous"):
        clean_column(table["c"])
    with pytest.raises(DataError, match="'b' is ambiguous"):
        clean_column(read("a;b\n1;1,234\n2;7\n")["b"])


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a,b\n1,x;y\n2,z;w\n", [[1, "x;y"], [2, "z;w"]]),
        ("a, years;b, kg\n1,5;2,5\n", [[1.5, 2.5]]),
        ("a\tb\n1\t\n\t2\n", [[1, None], [None, 2]]),
        ('a\tb\n1\t"Big" one\n2\tsmall\n', [[1, '"Big" one'], [2, "small"]]),
        ('a,b\n"1" , "x, y" \n', [[1, "x, y"]]),
        ("# exported, by hand, today\na,b\n1,2\n\x1a", [[1, 2]]),
        ("a,b\n1,2,,\n3,4\n", [[1, 2], [3, 4]]),
        ("id,2019,2020\n1,2,3\n", [[1, 2, 3]]),
        ("a,b\nx,y\nz,w\n", [["x", "y"], ["z", "w"]]),
        ("follow up\n1\n2\n", [[1], [2]]),
        ("a,b\nNA,NA\n1,2\n", [[None, None], [1, 2]]),
    ],
)
def test_awkward_text_is_cut_into_the_right_cells(read, text, rows):
    table = read(text).astype(object)
    assert table.where(table.notna(), None).to_numpy().tolist() == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("a, a \n1,2\n", "duplicate"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3 has 2"),
        ("a,b,c\n1,2,\n4,5,5,\n6,7,8\n", "line 3 has 4"),
        ("a,b,c\n1,2,3,\n4,5,\n6,7,8,\n", "line 3 has 3"),
        ("a,b\n1,2,3\n2,4,5\n", "row.names"),
        ('a,b,c\n1,2,"x\n3,4,y\n', "quotation mark on line 2"),
        ('a,b,c\n1,2,"\n3,4,y\n5,6,"\n', "quotation mark on line 2"),
        ("id,a\n1,0\n2,1\nTotal,1\n", "line 4.*'Total'"),
        (b"a,b\n1,\x002\n", "zero byte on line 2"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "R data file"),
        ("<!DOCTYPE html><p>Sign in", "HTML"),
        ('[{"a": 1}]', "JSON"),
    ],
)
def test_a_file_that_is_not_a_table_is_refused_with_its_name_and_the_cause(read, content, message):
    with pytest.raises(DataError, match=rf"cohort\.csv.*{message}"):
        read(content)


def test_a_path_that_is_not_a_local_file_is_refused(tmp_path):
    for path, message in [(tmp_path, "folder"), (tmp_path / "a", "no such file"), ("file:///a", "local")]:
        with pytest.raises(DataError, match=message):
            as_table(path)


def test_text_under_a_binary_extension_is_refused(read):
    with pytest.raises(DataError, match="damaged or misnamed"):
        read("a,b\n1,2\n", "cohort.dta")


def test_a_zip_archive_is_not_taken_for_a_damaged_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "cohort.zip", "w") as archive:
        archive.writestr("cohort.csv", "a\n1\n")
    with pytest.raises(DataError, match="Unpack"):
        as_table(tmp_path / "cohort.zip")


def test_the_size_limit_applies_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(DataError, match="holds more than"):
        read(gzip.compress(b"a\n" + b"1\n" * 1000))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_truncated_file_is_refused(read, samples, suffix):
    content = samples[suffix]
    assert len(read(content, f"cohort.{suffix}")) == len(SMALL)
    for size in (3, len(content) // 3, len(content) // 2 + 1, len(content) - 160, len(content) - 9):
        with pytest.raises(DataError):
            read(content[:size], f"cohort.{suffix}")


@pytest.mark.parametrize(
    ("suffix", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("sav", "pyreadstat")]
)
def test_a_missing_library_gives_its_pip_command(read, samples, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=f"pip install {module.partition('.')[0]}$"):
        read(samples[suffix])


def test_a_workbook_is_read_from_its_first_visible_table(tmp_path):
    book = openpyxl.Workbook()
    sheets = {
        "Codebook": [["name", "meaning"], ["x", "a level"]],
        "Old": [["x", "y"], [1, 2]],
        "Data": [
            ["Title"],
            [],
            ["x", "when", "sum"],
            [1.5, datetime.date(2003, 2, 1), 1],
            [],
            ["2", None, "=1+1"],
        ],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book["Old"].sheet_state = "hidden"
    book.save(tmp_path / "cohort.xlsx")
    table = as_table(tmp_path / "cohort.xlsx")
    assert "Sheet 'Data' was read" in table.attrs["notes"][0]
    assert clean_column(table["x"]).to_dict() == {4: 1.5, 6: 2}
    assert clean_column(table["when"]).tolist() == [pd.Timestamp("2003-02-01"), pd.NaT]
    with pytest.raises(DataError, match=r"formula.* in sheet row 6"):
        clean_column(table["sum"])


def test_the_sheet_with_the_wanted_columns_is_read_and_a_rival_gets_a_warning(tmp_path):
    sheets = {
        "Codebook": pd.DataFrame({"name": ["time", "x"], "width": [8, 8]}),
        "2019": SMALL[:9],
        "Final": SMALL,
    }
    with pd.ExcelWriter(tmp_path / "cohort.xlsx") as book:
        for name, sheet in sheets.items():
            sheet.assign(**{"New assay": 1.0} if name == "Final" else {}).to_excel(
                book, sheet_name=name, startrow=205
            )
    assert len(as_table(tmp_path / "cohort.xlsx", ["time", "event", "new_assay"])) == 50
    with pytest.warns(DataWarning, match="'2019' was read, but the same columns are in 'Final'"):
        assert len(as_table(tmp_path / "cohort.xlsx", ["time", "event", "x"])) == 9


@pytest.mark.parametrize("separator", " \t,")
def test_the_row_names_of_r_are_a_column_without_a_header(read, separator):
    table = read('"a" "b"\n"1" 2 3\n"7" 4 NA\n'.replace(" ", separator))
    np.testing.assert_array_equal(table[["a", "b"]], [[2, 3], [4, np.nan]])


@pytest.mark.parametrize("spare", ["", '""', "\t"])
def test_quoted_identifiers_before_a_spare_separator_are_not_row_names(read, spare):
    assert read(f'"id","b"\n"1",2,{spare}\n"7",4,{spare}\n').to_dict("list") == {"id": [1, 7], "b": [2, 4]}


@pytest.mark.parametrize(
    ("suffix", "display", "origin", "unit"),
    [
        *(("dta", each, "1960-01-01", "D") for each in ["%td", "%tdDD/NN/CCYY", "%dD_m_Y", "%-tdnn/dd/YY"]),
        ("dta", "%tcDDmonCCYY_HH:MM:SS", "1960-01-01", "ms"),
        *(("sav", each, "1582-10-14", "s") for each in ["MOYR8", "ADATE10", "DATE11", "DATETIME20"]),
        *(("xport", each, "1960-01-01", "D") for each in ["DATE9", "WORDDATE18", "DDMMYYP10", "MONYY7"]),
        *(("xport", each, "1960-01-01", "s") for each in ["DATEAMPM22", "DTDATE9", "DATETIME20"]),
    ],
)
def test_a_number_displayed_as_a_date_is_a_date(suffix, display, origin, unit, tmp_path):
    dates = np.array(["2001-03-01", "2004-12-01"], "datetime64[D]")
    stored = pd.DataFrame({"exit": (dates - np.datetime64(origin)) / np.timedelta64(1, unit)})
    getattr(pyreadstat, f"write_{suffix}")(stored, tmp_path / "a", variable_format={"exit": display})
    np.testing.assert_array_equal(clean_column(as_table(tmp_path / "a")["exit"]), dates)


def test_an_impossible_date_matters_only_if_its_column_is_used(tmp_path):
    stored = pd.DataFrame({"exit": [15000, None, 99999999], "x": [1, 2, 3]})
    pyreadstat.write_dta(stored, tmp_path / "a.dta", variable_format={"exit": "%td"})
    table = as_table(tmp_path / "a.dta")
    assert clean_column(table["x"]).tolist() == [1, 2, 3]
    with pytest.warns(DataWarning, match="observation 3. If that is a code for missing"):
        assert clean_column(table["exit"]).isna().tolist() == [False, True, False]


def test_a_missing_value_labelled_as_below_detection_gets_a_warning_when_used(tmp_path):
    for write, code, other, declared in [
        (pyreadstat.write_dta, "b", "a", "missing_user_values"),
        (pyreadstat.write_sav, -1, -2, "missing_ranges"),
    ]:
        labels = {code: "Below detection limit", other: "Sample volume too low, see above"}
        write(
            pd.DataFrame({"x": [1.5, other, code], "y": [1.5, 2.5, other]}),
            tmp_path / "a",
            variable_value_labels=dict.fromkeys("xy", labels),
            **{declared: {name: [code, other] for name in "xy"}},
        )
        table = as_table(tmp_path / "a")
        np.testing.assert_array_equal(clean_column(table["y"]), [1.5, 2.5, np.nan])
        with pytest.warns(DataWarning, match="'Below detection limit' in observation 3"):
            clean_column(table["x"])


@pytest.mark.parametrize("spelling", ['="{}"', "'{}"])
def test_numbers_that_a_spreadsheet_marked_as_text_never_become_a_factor(spelling):
    with pytest.raises(DataError, match="holds numbers but also text"):
        clean_column(SMALL["time"].map(spelling.format))


def test_decimal_commas_in_a_sheet_cast_doubt_on_points_in_text_but_not_in_numbers(tmp_path):
    cells = {"a": ["0,5", "2,25"], "b": ["1.234", "7"], "c": [1.234, 7]}
    pd.DataFrame(cells).to_excel(tmp_path / "cohort.xlsx", index=False)
    table = as_table(tmp_path / "cohort.xlsx")
    assert clean_column(table["c"]).tolist() == [1.234, 7]
    with pytest.raises(DataError, match="'b' is ambiguous"):
        clean_column(table["b"])


def test_special_missing_values_are_missing(tmp_path):
    stata = pd.DataFrame({"x": [1.5, "a", "z"]})
    pyreadstat.write_dta(stata, tmp_path / "a.dta", missing_user_values={"x": ["a", "z"]})
    spss = pd.DataFrame({"x": [1.5, -3, 55]})
    pyreadstat.write_sav(spss, tmp_path / "a.sav", missing_ranges={"x": [55, {"lo": -5, "hi": -1}]})
    pyreadstat.write_xport(pd.DataFrame({"x": [1.5, None, None]}), tmp_path / "a.xpt")
    # SAS stores .A as that letter followed by zeros.
    (tmp_path / "a.xpt").write_bytes(
        (tmp_path / "a.xpt").read_bytes().replace(b"." + bytes(7), b"A" + bytes(7))
    )
    for name in ("a.dta", "a.sav", "a.xpt"):
        np.testing.assert_array_equal(clean_column(as_table(tmp_path / name)["x"]), [1.5, np.nan, np.nan])


@pytest.fixture
def labelled(tmp_path):
    def labelled(codes, labels):
        pyreadstat.write_dta(
            pd.DataFrame({"x": codes}), tmp_path / "a.dta", variable_value_labels={"x": labels}
        )
        return as_table(tmp_path / "a.dta")

    return labelled


def test_a_fully_labelled_code_is_a_factor_in_code_order(labelled):
    table = labelled([3, 1, 2, 4], {1: "never", 2: "former", 3: "other", 4: "other", 5: "unused"})
    factor = clean_column(table["x"])
    assert list(factor.cat.categories) == ["never", "former", "other (3)", "other (4)"]
    assert list(factor.cat.codes) == [2, 0, 1, 3]
    assert numeric_codes(table, "x").tolist() == [3, 1, 2, 4]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({0: "not measured", 1: "measured"}, [0, 1]),
        ({1: "1", 2: "2"}, [1, 2]),
        ({1: "male", 2: "female"}, ["male", "female"]),
    ],
)
def test_two_labelled_codes_are_numbers_or_a_factor(labelled, labels, expected):
    table = labelled(list(labels), labels)
    assert clean_column(table["x"]).tolist() == expected
    assert numeric_codes(table, "x").tolist() == list(labels)


def test_a_code_labelled_as_missing_is_missing_but_a_labelled_top_value_is_not(labelled):
    table = labelled([40, -9, 65, 90], {-9: "Refused", 90: "90 or older"})
    with pytest.warns(DataWarning, match="'-9 = Refused' in observation 2"):
        np.testing.assert_array_equal(clean_column(table["x"]), [40, np.nan, 65, 90])


def test_a_code_left_out_of_the_labels_gets_a_warning(labelled):
    with pytest.warns(DataWarning, match="no label in observation 4"):
        assert clean_column(labelled([1, 2, 3, 4], {1: "a", 2: "b", 3: "c"})["x"]).tolist() == [1, 2, 3, 4]


@pytest.fixture
def read_sas(tmp_path, monkeypatch):
    """pyreadstat cannot write a .sas7bdat file, so its reader is replaced."""
    table = pd.DataFrame({"stage": [2.0, 1.0], "age": [1.0, 2.0]})
    formats = {"stage": "STAGE.", "age": "BEST."}
    meta = SimpleNamespace(number_rows=2, variable_to_label=formats, original_variable_types=formats)
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (table, meta))
    return lambda: binary.read_sas(b"content", tmp_path / "cohort.sas7bdat")


@pytest.mark.parametrize("name", ["cohort.sas7bcat", "formats.sas7bcat"])
def test_a_sas_catalogue_labels_the_columns_that_have_its_formats(read_sas, name, tmp_path, monkeypatch):
    catalogue = SimpleNamespace(value_labels={"STAGE.": {1.0: "early", 2.0: "late", "A": "not staged"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _, encoding: (None, catalogue))
    (tmp_path / name).touch()
    table = as_table(read_sas())
    assert clean_column(table["stage"]).tolist() == ["late", "early"]
    assert clean_column(table["age"]).tolist() == [1, 2]
    assert name in table.attrs["notes"][0]


def test_a_damaged_sas_catalogue_is_refused_by_name(read_sas, tmp_path):
    (tmp_path / "formats.sas7bcat").write_bytes(b"not a catalogue")
    with pytest.raises(DataError, match=r"'formats\.sas7bcat' is unreadable"):
        read_sas()


def assert_table_or_refusal(read, content):
    try:
        table = read(content)
    except DataError:
        return
    assert len(table) > 0
    assert table.columns.is_unique
    assert all(isinstance(note, str) for note in table.attrs["notes"])


@settings(max_examples=60)
@given(st.sampled_from([b"", b"\xff\xfe", b"\x1f\x8b", b"PK\3\4", b"PAR1\x15", b"$FL2"]), st.binary())
def test_any_bytes_end_in_a_table_or_a_data_error(read, start, content):
    assert_table_or_refusal(read, start + content)


@settings(max_examples=120)
@given(st.sampled_from(["", "a,b\n", "a;b\n", "a\tb\n", "sep=;\n"]), st.text('a1,;\t"\n\r .#é\xa0'))
def test_any_text_ends_in_a_table_or_a_refusal_with_a_cause_of_its_own(read, start, text):
    try:
        assert read(start + text).index.is_monotonic_increasing
    except DataError as error:
        cause = error.__cause__
        assert isinstance(cause, DataError), cause


@settings(max_examples=60)
@given(st.sampled_from(list(WRITERS)), st.integers(0, 10**4), st.integers(0, 255))
def test_a_file_with_a_damaged_byte_ends_in_a_table_or_a_data_error(read, samples, suffix, position, byte):
    content = bytearray(samples[suffix])
    content[position % len(content)] = byte
    assert_table_or_refusal(read, bytes(content))


@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.text('ab,;\t"\n|1', min_size=1, max_size=3)), min_size=1
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
@pytest.mark.filterwarnings("ignore::bayescc_jax.errors.DataWarning")
def test_numbers_survive_any_dialect_whatever_text_is_beside_them(read, rows, marks, encoding):
    frame = pd.DataFrame([(0.5, "a"), *rows], columns=["x", "note"]).assign(a=1, b=2, c=3, d=4)
    table = read(frame.to_csv(index=False, sep=marks[0], decimal=marks[1]).encode(encoding))
    assert clean_column(table["x"]).tolist() == frame["x"].tolist()
