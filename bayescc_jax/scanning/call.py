"""`scan`: one model for each of many markers."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bayescc_jax.errors import DataError, DataWarning, whole_number
from bayescc_jax.runtime.progress import Progress
from bayescc_jax.scanning.journal import Journal, fingerprint
from bayescc_jax.scanning.panel import Panel
from bayescc_jax.scanning.result import Scan

if TYPE_CHECKING:
    from bayescc_jax.scanning.estimates import Row, Scanner


def scan(
    formula: str,
    data: Any,
    markers: Sequence[str],
    *,
    expensive: Sequence[str] | None = None,
    auxiliary: Sequence[str] = (),
    subcohort: str | None = None,
    sampling_strata: Sequence[str] = (),
    drop_incomplete: bool = False,
    id: str | None = None,
    competing: str | Sequence[str] | None = None,
    below_limit: Mapping[str, float | str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    imputation: Any = None,
    prior: Any = None,
    robust: bool = False,
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Scan:
    """Fit the same model to each of many markers. The arguments not described here are those of `fit`.

    A continuous marker under the default model needs no sampling: its estimate comes from the posterior's
    mode and curvature. Any other model is sampled by `fit`, which is many times slower. A marker that fails
    gets a line with the reason, and does not stop the scan.

    Args:
        formula: The word `marker` stands for each, as in `"Surv(time, event) ~ per_sd(marker) + age"`.
        data: A table or a file of the whole cohort. Markers may differ in their gaps.
        markers: The columns to scan.
        expensive: Any other columns to impute. The marker always is.
        below_limit: By each marker's own name. The key `"marker"` serves those that have none.
        chains: For the markers that are sampled.
        draws: Likewise.
        checkpoint: A file in which to keep each finished marker. Repeating the call resumes from it.

    Raises:
        DataError: If the design, the formula or the settings cannot be fitted with any marker.

    Warns:
        ConvergenceWarning: If any marker failed.
        DataWarning: If the data may not mean what was intended.

    Example:
        >>> import bayescc_jax as bcc
        >>> study = bcc.sample_case_cohort(bcc.simulate_cohort(), ["biomarker", "diet"], size=400)
        >>> result = bcc.scan("Surv(time, event) ~ per_sd(marker) + age", study, ["biomarker", "diet"])
        >>> result.summary()["q"].idxmin()
        ('biomarker', 'per_sd(marker)')
    """
    from bayescc_jax.scanning.estimates import Scanner  # It imports much of SciPy.

    counts = whole_number("chains", chains, 1), whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    reading = {
        "expensive": expensive,
        "auxiliary": auxiliary,
        "subcohort": subcohort,
        "sampling_strata": sampling_strata,
        "drop_incomplete": drop_incomplete,
        "id": id,
        "competing": competing,
        "below_limit": below_limit,
    }
    panel = Panel(formula, data, markers, sheet, encoding, **reading)
    scanner = Scanner(panel, robust, imputation, prior, *counts)
    journal = None if checkpoint is None else Journal(checkpoint, scanner.identity())
    for doubt in panel.warnings:
        warnings.warn(doubt, DataWarning, stacklevel=2)

    rows = {}
    with Progress(progress, unit="markers") as bar:
        bar.stage("Scanning", len(panel.markers))
        for name in panel.markers:
            rows[name] = _rows(scanner, name, journal)
            bar(1)

    people, cases = panel.study.counts["rows"], panel.study.counts["cases"]
    design = (
        f"{people:,} people, {cases:,} cases"
        + "; robust estimates, which are not the paper's posterior" * robust
    )
    result = Scan(formula, rows, design, (*panel.warnings, *panel.notes))
    for kind, text in result._doubts():
        warnings.warn(text, kind, stacklevel=2)
    return result


def _rows(scanner: "Scanner", name: str, journal: Journal | None) -> list["Row"]:
    try:
        if journal is None:
            return scanner.rows(name)
        values = fingerprint(scanner.panel.own_columns(name), scanner.panel.limit(name))
        if (rows := journal.get(name, values)) is None:
            journal.add(name, values, rows := scanner.rows(name))
        return rows
    except DataError as error:
        return scanner.failed(str(error))
    except (
        Warning,
        MemoryError,
    ):  # The user made that warning an error, or no other marker would fit either.
        raise
    except Exception as error:
        return scanner.failed(f"{type(error).__name__}: {error}")
