"""The commands. Each takes its options and returns whether the result converged."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.cli import choices, console
from bayescc_jax.cli.folder import FIT, REPORT, TABLE, reserved, save_fit, write_text
from bayescc_jax.cli.formats import as_csv, as_json
from bayescc_jax.cli.scan import VOLCANO, deliver_scan, read_markers
from bayescc_jax.errors import DataError
from bayescc_jax.results.advice import Advice
from bayescc_jax.results.fit import Fit, load
from bayescc_jax.results.storage import locate
from bayescc_jax.runtime.cache import configure_cache

_ROBUST = "This is the robust estimate, and not the paper's posterior."


def fit(options: Namespace) -> bool:
    configure_cache(not options.no_cache)
    imputation, prior = choices.imputation_of(options), choices.prior_of(options.prior)
    sampler = choices.sampler_of(options)
    inputs = (options.file, options.checkpoint)
    with reserved(options.out, (TABLE, FIT, REPORT), options.overwrite, inputs) as folder:
        result = bcc.fit(
            options.formula,
            options.file,
            expensive=options.expensive,
            **_study_arguments(options),
            below_limit=choices.below_limit_of(options.below_limit),
            imputation=imputation,
            robust=options.robust,
            prior=prior,
            sampler=sampler,
            chains=options.chains,
            draws=options.draws,
            warmup=options.warmup,
            seed=options.seed,
            progress=options.progress,
            checkpoint=options.checkpoint,
            precision=options.precision,
        )
        _deliver(result, options, folder, source=os.path.basename(options.file))
    return result.converged


def scan(options: Namespace) -> bool:
    configure_cache(not options.no_cache)
    imputation, prior = choices.imputation_of(options), choices.prior_of(options.prior)
    inputs = (options.file, options.checkpoint, options.markers_file)
    with reserved(options.out, (TABLE, VOLCANO), options.overwrite, inputs) as folder:
        arguments = _study_arguments(options)
        table, markers = read_markers(options, arguments.pop("sheet"), arguments.pop("encoding"))
        result = bcc.scan(
            options.formula,
            table,
            markers,
            **arguments,
            **{name: getattr(options, name) for name in ("expensive", "robust", "chains", "draws", "seed")},
            below_limit=choices.below_limit_of(options.below_limit),
            imputation=imputation,
            prior=prior,
            progress=options.progress,
            checkpoint=options.checkpoint,
        )
        deliver_scan(result, options.format, folder)
    return result.converged


def demo(options: Namespace) -> bool:
    configure_cache(not options.no_cache)
    cohort = bcc.simulate_cohort(seed=options.seed)
    study = bcc.sample_case_cohort(cohort, "biomarker", fraction=0.1, seed=options.seed)
    with reserved(options.out, (TABLE, FIT, REPORT), options.overwrite) as folder:
        console.tell("fitting a simulated case-cohort study, in which the true hazard ratios are known")
        result = bcc.fit(
            cohort.attrs["formula"],
            study,
            expensive=["biomarker"],
            auxiliary=["diet"],
            subcohort="subcohort",
            seed=options.seed,
        )
        _deliver(result, options, folder, source="a simulated cohort", truth=cohort.attrs["truth"])
    return result.converged


def summary(options: Namespace) -> bool:
    path = locate(options.saved)
    if options.cause is not None and options.out is not None:
        raise DataError("--cause prints one table, and --out is for the event of interest. Give one of them.")
    with reserved(options.out, (TABLE, REPORT), options.overwrite, [str(path)]) as folder:
        result = load(path)
        if not result.converged:
            console.tell(f"warning: {result._record.alarm}")
        if options.cause is None:
            _deliver(result, options, folder, source=path.name)
        else:
            _show_cause(result, options.cause, options.format)
    return result.converged


def weighted(options: Namespace) -> bool:
    result = bcc.weighted_cox(
        options.formula,
        options.file,
        **_study_arguments(options),
        method=options.method,
        cohort_size=choices.cohort_size_of(options.cohort_size, len(options.sampling_strata)),
        ties=options.ties,
        controls=options.controls,
        weights=options.weights,
    )
    if options.format == "table":
        console.show(console.in_options(repr(result)))
    elif options.format == "csv":
        _show_csv(result.summary(), result.notes)
    else:
        facts = {
            "converged": result.converged,
            "failures": [result.problem] if result.problem else [],
            **{name: getattr(result, name) for name in ("formula", "method", "ties", "notes")},
            "design": {name.lower(): text for name, text in (line.split(None, 1) for line in result.design)},
            "version": bcc.__version__,
        }
        console.show(as_json(result.summary(), facts))
    return result.converged


def _study_arguments(options: Namespace) -> dict[str, Any]:
    """Those that `fit` and `weighted_cox` share."""
    names = "subcohort auxiliary sampling_strata drop_incomplete id competing sheet encoding"
    return {name: getattr(options, name) for name in names.split()}


def _deliver(
    result: Fit, options: Namespace, folder: Path | None, source: str, truth: dict | None = None
) -> None:
    """Print the result and write the folder. A failure of one does not stop the other."""
    table = result.summary()
    if truth is not None:
        table["truth"] = pd.Series(truth)
    try:
        _show(result, table, options.format)
    finally:
        if folder is not None:
            _fill(folder, result, table, options, source)


def _show(result: Fit, table: pd.DataFrame, style: str) -> None:
    """Ctrl-C during the checks leaves them out, since the draws are complete."""
    if style == "table":
        page = result._page(checked=False)
        try:
            page = result._page()
        finally:
            ending = _against_truth(table) if "truth" in table else ""
            console.show(page.respelt(console.in_options).text() + ending)
        return
    advice = Advice([])
    try:
        advice = _advice(result)
    finally:
        doubts = [console.in_options(text) for _, text in advice.remarks]
        for doubt in doubts:
            console.tell(f"warning: {doubt}")
        if style == "csv":
            labels = [_ROBUST] * result._record.robust
            _show_csv(_beside(table, advice), (*labels, *result._record.notes))
        else:
            facts = _facts(result)
            facts |= {"warnings": [*facts["warnings"], *doubts], "robust_terms": advice.robust}
            console.show(as_json(table, facts))


def _show_cause(result: Fit, cause: str, style: str) -> None:
    table = result.summary(cause)
    if style == "table":
        shown = table.rename_axis(index=None).to_string(float_format="{:.4g}".format)
        console.show(f"Cause-specific hazard ratios of {cause}\n{shown}")
    else:
        console.show(as_csv(table) if style == "csv" else as_json(table, _facts(result) | {"cause": cause}))


def _advice(result: Fit) -> Advice:
    """Someone who has interrupted the sampler does not want to wait for the checks."""
    return Advice([]) if result.diagnostics["interrupted"] else result._advice()


def _beside(table: pd.DataFrame, advice: Advice) -> pd.DataFrame:
    """The summary, followed by the robust estimate if a check has failed."""
    if advice.robust is None:
        return table
    return table.join(advice.robust[["mean", "sd", "lower", "upper"]].add_prefix("robust_"))


def _show_csv(table: pd.DataFrame, notes: tuple[str, ...]) -> None:
    """CSV has no room for how the data were read, which must still be said."""
    for note in notes:
        console.tell(f"note: {note}")
    console.show(as_csv(table))


def _facts(result: Fit) -> dict[str, Any]:
    record = result._record
    plain = ("formula", "expensive", "auxiliary", "counts", "choices", "settings", "notes", "warnings")
    return {
        "converged": result.converged,
        "failures": record.failures,
        "robust": record.robust,
        "diagnostics": result.diagnostics,
        **{name: getattr(record, name) for name in plain},
        "version": record.version,
    }


def _against_truth(table: pd.DataFrame) -> str:
    shown = table[["truth", "mean", "lower", "upper"]].rename(columns={"mean": "estimate"})
    covered = table["truth"].between(table["lower"], table["upper"])
    shown = shown.assign(covered=covered.map({True: "yes", False: "no"})).rename_axis(index=None)
    heading = "The cohort is simulated. Its true log hazard ratios, beside the estimates and 95% intervals:"
    return f"\n\n{heading}\n{shown.to_string(float_format='{:.3f}'.format)}"


def _fill(folder: Path, result: Fit, table: pd.DataFrame, options: Namespace, source: str) -> None:
    """The most precious first: the fit, its table, and only then the report."""
    console.tell(f"checking the model, and writing the results in '{folder}'")
    if options.command != "summary":
        save_fit(result, folder / FIT, options.overwrite, options.include_data)
    (folder / REPORT).unlink(missing_ok=True)  # An earlier fit's report must not outlive it.
    text = as_csv(_beside(table, _advice(result))) + "\n"
    write_text(folder / TABLE, text, "utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark.
    try:
        from bayescc_jax.results.report import html_report

        write_text(folder / REPORT, html_report(result, source, console.in_options))
    except Exception as error:  # The results are already out, and stay good.
        console.tell(f"warning: The report could not be written ({type(error).__name__}: {error}).")
