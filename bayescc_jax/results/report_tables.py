"""The report's tables for a paper: the cohort, what the formula invites, and how well the fit predicts."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pandas as pd

from bayescc_jax.formula.quantiles import QuantileGroups
from bayescc_jax.results import report_figures as figures
from bayescc_jax.results.effects.joint import curved_columns
from bayescc_jax.results.effects.subgroups import interacting_columns
from bayescc_jax.results.fit import Fit
from bayescc_jax.results.printing import format_hazard_ratios, format_p
from bayescc_jax.results.report_html import figure, heading, number_table, paragraph, reason, text_table

_MOST_OF_A_KIND = 6
_RATIO = "HR (95% interval)"


def characteristics(fit: Fit) -> list[str]:
    return _section("Characteristics at entry", lambda: [text_table(fit.characteristics())], level=2)


def by_formula(fit: Fit) -> Iterator[str]:
    """Competing causes, joint tests, quantile groups, curves and subgroups, for a formula that has them."""
    encoding = fit._record.encoding
    names = [each.name for each in encoding.variables]
    for cause in encoding.causes:
        yield from _section(f"The competing cause {cause}", partial(_cause, fit, cause))
    if joint := [term for term, members in encoding.term_groups.items() if len(members) > 1]:
        yield from _section("Joint tests", partial(_tests, fit, joint))
    for groups in encoding.quantiles[:_MOST_OF_A_KIND]:
        yield from _section(f"Quantile groups of {groups.variable}", partial(_quantiles, fit, groups))
    for column in [names[slot] for slot in curved_columns(fit._record)[:_MOST_OF_A_KIND]]:
        yield heading(f"Dose-response of {column}", 3)
        yield figure(
            f"The hazard ratio over the range of {column}", partial(figures.dose_response, fit, column)
        )
    for exposure, by in interacting_columns(encoding)[:_MOST_OF_A_KIND]:
        yield from _section(
            f"{names[exposure]}, by {names[by]}", partial(_subgroups, fit, names[exposure], names[by])
        )


def performance(fit: Fit) -> list[str]:
    def parts() -> Iterator[str]:
        found = fit.concordance().iloc[0]
        yield paragraph(
            f"The C-index is {found['mean']:.3f} (95% interval {found.lower:.3f} to {found.upper:.3f})."
        )
        yield figure("Observed against predicted risk", lambda: figures.calibration(fit))
        yield paragraph("Both are of the fitted cohort, and flatter a model that has many terms.", "aside")

    return _section("Prediction", parts, level=2)


def _section(title: str, make: Callable[[], Iterable[str]], level: int = 3) -> list[str]:
    try:
        return [heading(title, level), *make()]
    except Exception as error:
        return [heading(title, level), paragraph(f"This could not be made. {reason(error)}", "aside")]


def _ratios(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({_RATIO: format_hazard_ratios(table)}, table.index)


def _cause(fit: Fit, cause: str) -> Iterator[str]:
    yield text_table(_ratios(fit.summary(cause)))


def _tests(fit: Fit, terms: list[str]) -> Iterator[str]:
    table = pd.concat(map(fit.test, terms))
    yield number_table(
        table.assign(p=table["p"].map(format_p)).rename(columns={"chi_squared": "chi-squared"})
    )
    yield paragraph("Each is a Wald test, from the mean and covariance of the draws.", "aside")


def _quantiles(fit: Fit, groups: QuantileGroups) -> Iterator[str]:
    table = fit.quantile_table(groups.factor)
    columns = {
        "range": [
            f"{a:.4g} to {b:.4g}".replace("-inf to", "up to") if b < float("inf") else f"above {a:.4g}"
            for a, b in table[["above", "up_to"]].to_numpy()
        ],
        "share of the cohort": table["share"].map("{:.0%}".format),
        **({"cases": table["cases"].map("{:,}".format)} if "cases" in table else {}),
        _RATIO: _ratios(table)[_RATIO].where(table["hr_lower"] < table["hr_upper"], "1 (reference)"),
        "p for trend": table["p_trend"].map(format_p).where(table["above"] == table["above"].iloc[0], ""),
    }
    yield text_table(pd.DataFrame(columns, table.index))


def _subgroups(fit: Fit, exposure: str, by: str) -> Iterator[str]:
    table = fit.subgroups(exposure, by)
    yield text_table(_ratios(table))
    yield figure("Hazard ratios within subgroups", lambda: figures.subgroups(fit, table))
