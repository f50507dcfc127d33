"""The manual's Python blocks run, the fits that it shows are current, and its links and quotations hold.

After a change to the printed fit, `python -m tests.test_docs` writes the new one into the pages.
"""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PRINTED = re.compile(r"(?<=^```text\n)Bayesian Cox regression.*?(?=\n```)", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"<?-?\d+(?:,\d{3})*(?:\.\d+)?")
SHOW_A_FIT = [ROOT / "README.md", ROOT / "docs/guide.md"]


def text_of(page):
    return page.read_text(encoding="utf-8")


def run(page):
    namespace = {}
    for block in BLOCK.findall(text_of(page)):
        exec(compile(block, page.name, "exec"), namespace)
    return namespace


# test_composition.py runs composing.md, and checks its answers too.
@pytest.mark.filterwarnings("error::bayescc_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in MANUAL if page.name != "composing.md" and BLOCK.search(text_of(page))],
    ids=lambda page: page.name,
)
def test_the_code_on_a_page_runs_converges_and_prints_the_fit_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = run(page)
    if page in SHOW_A_FIT:
        assert_prints(namespace["fit"], PRINTED.search(text_of(page))[0])


def assert_prints(fit, shown):
    """Words and layout are the same. Another machine's draws may differ, so figures need only be near."""
    summary, label = fit.summary(), None
    assert shown.count("\n") == repr(fit).count("\n"), f"Run python -m tests.test_docs. It is now:\n{fit}"
    for old, new in zip(shown.splitlines(), repr(fit).splitlines(), strict=True):
        label = label if new.startswith(" ") else new.partition(" ")[0]
        if label in summary.index:
            assert layout(old) == layout(new)
            allowed = allowances(summary.loc[label], numbers(new))
            np.testing.assert_array_less(np.abs(numbers(old) - numbers(new)), allowed, new)
        elif label in ("Draws", "Diagnostics"):
            # These describe the run and not the posterior, and the test needs no particular device.
            assert re.sub(r"on \w+$", "", NUMBER.sub("#", old)) == re.sub(
                r"on \w+$", "", NUMBER.sub("#", new)
            )
        else:
            assert old == new


def layout(line):
    """With each number blanked, and the column where it ends kept."""
    return re.sub(f" *{NUMBER.pattern}", lambda found: "#" * len(found[0]), line)


def numbers(line):
    return np.array([float(each.strip("<")) for each in NUMBER.findall(line)])


def allowances(term, printed):
    """For each number in a term's row: four standard errors of a difference of two runs, plus rounding."""
    reach = 4 * np.sqrt(2)
    mean, quantile = (
        reach * term.mcse_mean,
        reach * 2.7 * term.sd / np.sqrt(term.ess_tail),
    )  # of a normal's 2.5%
    sd = reach / np.sqrt(2 * term.ess_tail)
    p = reach * np.sqrt(max(term.p_hr_le_1, 0.001) / term.ess_tail)
    ratios = np.array([mean * term.hr, quantile * term.hr_lower, quantile * term.hr_upper]) + term.sd / 5
    ess, r_hat, weighted, gain = term.ess_bulk / 2, 0.01, [1e-9] * 3, 2 * sd * printed[-1]
    return [mean + 0.001, sd * term.sd, *ratios, p + 0.001, ess, r_hat, *weighted, gain]


def test_every_page_is_in_the_readme_the_index_and_the_sites_menu():
    pages = {page.name for page in MANUAL} - {"README.md", "index.md"}
    for listing in ("README.md", "docs/index.md", ".ci/mkdocs.yml"):
        assert pages - set(re.findall(r"[\w-]+\.md", text_of(ROOT / listing))) == set(), listing


def test_every_link_reaches_a_file_and_its_heading():
    broken = []
    for page in [*MANUAL, *(ROOT / "notebooks").glob("*.ipynb")]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", prose):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def words_in(node):
    return "|".join(
        each.value
        for each in ast.walk(node)
        if isinstance(each, ast.Constant) and isinstance(each.value, str)
    )


def test_the_page_of_warnings_and_the_source_have_the_same_messages():
    cells = re.findall(r"^\| (`.*?) \|.*\|.*\|$", text_of(ROOT / "docs/warnings.md"), re.MULTILINE)
    quoted = re.findall(r"`(.*?)`", "".join(cells))
    modules = [ast.parse(text_of(path)) for path in (ROOT / "bayescc_jax").rglob("*.py")]
    source = "|".join(map(words_in, modules))
    assert [phrase for phrase in quoted if phrase not in source] == []

    # The other way, this sees the messages that are written out in the call that gives them.
    calls = (node for module in modules for node in ast.walk(module) if isinstance(node, ast.Call))
    given = [words_in(call.args[0]) for call in calls if ast.unparse(call.func).endswith("warn")]
    written_out = [message for message in given if len(message) > 80]
    assert len(written_out) > 20
    assert [message for message in written_out if not any(phrase in message for phrase in quoted)] == []


if __name__ == "__main__":
    for page in SHOW_A_FIT:
        printed = repr(run(page)["fit"])
        page.write_text(PRINTED.sub(printed.replace("\\", r"\\"), text_of(page)), encoding="utf-8")
