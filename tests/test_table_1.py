"""A small run of the paper's Table 1 prints figures that agree with the published ones."""

import re

import numpy as np
import pytest

from benchmarks import replicates, table1
from benchmarks.table1_report import ALGORITHM_1, BAYES, NPMLE, PUBLISHED, report

REPLICATES = {"classical": 150, "bayes": 16, "npmle": 16, "algorithm-1": 1}


@pytest.mark.filterwarnings("ignore::bayescc_jax.ConvergenceWarning")
def test_the_first_settings_bias_spread_and_coverage_are_the_published_ones(tmp_path, capsys, optimised):
    chunks = [each for stage, count in REPLICATES.items() for each in table1.chunks_of(stage, count, True)]
    replicates.compute(tmp_path, chunks, "Table 1")
    report(replicates.stored(tmp_path, chunks))
    printed = capsys.readouterr().out
    assert f"\n| {ALGORITHM_1} |" in printed

    # The NPMLE has the likelihood of the Bayes estimate. Prentice's published coverage is from a wrong size.
    expected = PUBLISHED | {NPMLE: PUBLISHED[BAYES], "Prentice": [(*PUBLISHED["Prentice"][0][:4], 95)]}
    for name, ((bias, spread, _, _, coverage), *_) in expected.items():
        cells = re.search(rf"^\| {name} \|(.*)", printed.partition("### β = -0.3")[2], re.MULTILINE)[1]
        count, *figures = (float(cell.split()[0]) for cell in cells.split("|")[:6])
        errors = np.array([spread, spread / np.sqrt(2), np.sqrt(95 * 5)]) * np.sqrt(1 / count + 1 / 2000)
        distance = np.abs(np.take(figures, [0, 1, 4]) - [bias, spread, coverage])
        np.testing.assert_array_less(distance, 4 * errors, name)
