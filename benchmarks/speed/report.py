"""Fill the marked parts of docs/performance.md, and leave its prose alone."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.speed import plot, tables
from benchmarks.speed.plan import ROOT
from benchmarks.speed.results import Results, Unmeasured

_PAGE, _PLOT = "performance.md", "figures/speed.png"


def write(results: Results, folder: Path) -> str:
    """Write the page and its plot in this folder, and return a digest for the terminal."""

    def figure() -> str:
        plot.draw(results, folder / _PLOT)
        return f"![Effective draws a second on each cohort, for bayescc-jax and its peers]({_PLOT})"

    parts: dict[str, Callable[[], str]] = {table.__name__: partial(table, results) for table in tables.TABLES}
    page = (ROOT / "docs" / _PAGE).read_text(encoding="utf-8")
    for name, part in (parts | {"plot": figure}).items():
        try:
            text = part()
        except Unmeasured as reason:
            text = f"Not measured: {reason}."
        page = _filled(page, name, text)
    (folder / _PAGE).write_text(page, encoding="utf-8")
    return "\n\n".join([tables.targets(results), tables.agreement(results), f"Wrote {folder / _PAGE}"])


def has_trouble(results: Results) -> bool:
    """Whether a section of the newest run failed, or two answers disagree."""
    failed = any("failed" in result and result["run"] == results.newest for result in results.stored.values())
    return failed or not all(share < 1 for _, share in tables.comparisons(results))


def _filled(page: str, name: str, text: str) -> str:
    opening, closing = f"<!-- speed:{name} -->", f"<!-- /speed:{name} -->"
    before, _, rest = page.partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"docs/{_PAGE} has lost its markers {opening} and {closing}.")
    return f"{before}{opening}\n\n{text}\n\n{closing}{after}"
