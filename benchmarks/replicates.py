"""What the simulation studies share: resumable chunks of replicates, and tables with Monte Carlo errors."""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import bayescc_jax as bcc
from bayescc_jax.weighted import Estimate

_Z = NormalDist().inv_cdf(0.975)


class Chunk(NamedTuple):
    """Replicates that are computed and stored together. `run` returns a table with a `replicate` column."""

    name: str
    replicates: range
    run: Callable[[range], pd.DataFrame]


class Measure(NamedTuple):
    """An average over replicates and its Monte Carlo standard error."""

    value: float
    error: float

    def __format__(self, spec: str) -> str:
        return f"{self.value:z{spec}} ({self.error:{spec}})"


def parser_for(description: str | None, replicates: int) -> argparse.ArgumentParser:
    """The options of every study."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--quick", action="store_true", help="a few replicates, to see that it runs")
    parser.add_argument("--report", action="store_true", help="run nothing, and tabulate what is stored")
    parser.add_argument(
        "--work",
        type=Path,
        default=Path(__file__).parent / "work",
        help="where finished chunks are kept; empty it after changing the package",
    )
    return parser


@contextmanager
def work_folder(arguments: argparse.Namespace, study: str) -> Iterator[Path]:
    """Where a study keeps its chunks. A quick run keeps none. Convergence is counted, not warned of."""
    with (
        tempfile.TemporaryDirectory() if arguments.quick else nullcontext(arguments.work) as root,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", bcc.ConvergenceWarning)
        (folder := Path(root) / study).mkdir(parents=True, exist_ok=True)
        yield folder


def split(replicates: int, size: int) -> list[range]:
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


def compute(folder: Path, chunks: Sequence[Chunk], title: str, seconds: float = np.inf) -> None:
    """Run and store the chunks that are not yet stored, until they have cost `seconds` of CPU in all."""
    if not chunks:
        return
    with tqdm(total=sum(len(chunk.replicates) for chunk in chunks), desc=title, unit=" fits") as bar:
        for chunk in chunks:
            if not (path := _path(folder, chunk)).exists():
                if seconds <= 0:
                    continue
                start = time.process_time()
                table = chunk.run(chunk.replicates)
                table["cpu_seconds"] = (time.process_time() - start) / len(table)
                table.to_csv(partial := path.with_suffix(".partial"), index=False)
                partial.replace(path)
            seconds -= pd.read_csv(path)["cpu_seconds"].sum()
            bar.update(len(chunk.replicates))


def stored(folder: Path, chunks: Iterable[Chunk]) -> pd.DataFrame:
    """The rows of those chunks that are finished."""
    tables = [pd.read_csv(path) for chunk in chunks if (path := _path(folder, chunk)).exists()]
    if not tables:
        raise SystemExit(f"No replicates are stored in {folder}. Run without --report first.")
    return pd.concat(tables, ignore_index=True)


def _path(folder: Path, chunk: Chunk) -> Path:
    return folder / f"{chunk.name}-{chunk.replicates.start}-{chunk.replicates.stop}.csv"


def wald(fit: Estimate, term: int = 0) -> dict[str, float | bool]:
    """A classical estimate of one term and its 95% interval, in the columns that `posterior` gives."""
    coef, reach = fit.coef[term], _Z * fit.se[term]
    return {"estimate": coef, "lower": coef - reach, "upper": coef + reach, "converged": fit.converged}


def posterior(summary: pd.DataFrame) -> pd.DataFrame:
    """The posterior means and central 95% intervals in a summary from `fit_many`."""
    columns = ["mean", "lower", "upper", "converged", "mcse_mean", "r_hat", "ess_bulk"]
    return summary[columns].rename(columns={"mean": "estimate"}).reset_index()


def mean(values: pd.Series) -> Measure:
    return Measure(values.mean(), values.sem())


def root_mean_square(values: pd.Series) -> Measure:
    """With its error by the delta method, which does not assume that the values are normal."""
    square = mean(values**2)
    return Measure(np.sqrt(square.value), square.error / (2 * np.sqrt(square.value)))


def standard_deviation(values: pd.Series) -> Measure:
    return Measure(values.std(), root_mean_square(values - values.mean()).error)


def ratio_of_means(numerator: pd.Series, denominator: pd.Series) -> Measure:
    """For values paired by their index, whose correlation makes the ratio more precise."""
    numerator, denominator = numerator.align(denominator, join="inner")
    ratio = numerator.mean() / denominator.mean()
    return Measure(ratio, (numerator - ratio * denominator).sem() / denominator.mean())


def percentage(happened: pd.Series) -> Measure:
    return mean(100.0 * happened.astype(float))


def coverage(rows: pd.DataFrame, truth: float | pd.Series) -> Measure:
    return percentage((rows["lower"] <= truth) & (truth <= rows["upper"]))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> None:
    """As Markdown. The first `labels` columns are aligned left."""
    print(f"| {' | '.join(header)} |\n|{'---|' * labels}{'--:|' * (len(header) - labels)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
    print()
