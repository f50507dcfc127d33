import csv
import io

import numpy as np
import pandas as pd
import pytest

import bayescc_jax as bcc
from bayescc_jax.results.export import export_table

NAMES = ["=1+1", " @x", "a|b_c\n<i>", "[50%] \\input{x} & $y$"]
TABLE = pd.DataFrame({"hr": [-1 / 3, np.nan, 2e-9, np.inf], "+note": NAMES}, pd.Index(NAMES, name="term"))


def test_csv_keeps_every_digit_and_runs_no_formula():
    rows = list(csv.reader(io.StringIO(export_table(TABLE))))
    assert rows[0] == ["term", "hr", "'+note"]
    assert [row[0] for row in rows[1:]] == [row[2] for row in rows[1:]] == ["'=1+1", "' @x", *NAMES[2:]]
    assert [row[1] for row in rows[1:]] == [repr(-1 / 3), "", "2e-09", "inf"]


def test_markdown_and_latex_show_names_as_text():
    assert (
        export_table(TABLE, format="markdown").splitlines()[4].startswith(r"| a\|b\_c &lt;i&gt; | 2.00e-09 |")
    )
    lines = export_table(TABLE, format="latex").splitlines()
    assert lines[6].startswith(r"a\textbar{}b\_c \textless{}i\textgreater{} & $2.00\times10^{-9}$ & ")
    assert lines[7].startswith(r"{[}50\%] \textbackslash{}input\{x\} \& \$y\$ & $\infty$ & ")


def test_every_level_of_an_index_is_kept_and_mere_row_numbers_are_not():
    nested = pd.concat({"F": TABLE}, names=["subgroup"])
    assert export_table(nested).startswith("subgroup,term,hr")
    assert export_table(TABLE.reset_index(drop=True)).startswith("hr,")


def test_a_files_ending_chooses_its_format_and_it_is_replaced_only_on_request(tmp_path):
    assert export_table(TABLE, tmp_path / "t.tex") == (tmp_path / "t.tex").read_text()
    for name, message in {"t.tex": "overwrite=True", "t.doc": "format=", "no/t.md": "Cannot write"}.items():
        with pytest.raises(bcc.DataError, match=message):
            export_table(TABLE, tmp_path / name)
    assert export_table(TABLE, tmp_path / "t.tex", format="csv", overwrite=True).startswith("term,")
