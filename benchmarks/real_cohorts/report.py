"""The benchmark's tables, as Markdown."""

import numpy as np
import pandas as pd

from benchmarks.replicates import mean, percentage, print_table


def print_all(found: dict[str, pd.DataFrame]) -> None:
    for part in ("given", "tuning", "held-out"):
        if part in found:
            _questions(pd.concat([found[part], found.get("posterior") if part == "given" else None]))
    if "smcfcs" in found and "given" in found:
        _smcfcs(found["smcfcs"], found["given"])
    if "simulations" in found:
        _simulations(pd.concat([found["simulations"], found.get("default")]))


def _errors(rows: pd.DataFrame) -> pd.DataFrame:
    """The root mean square error of each method on each question."""
    return np.sqrt(rows.assign(square=rows["error"] ** 2).pivot_table("square", "name", "method", sort=False))


def _questions(rows: pd.DataFrame) -> None:
    errors, robust = _errors(rows), rows.query("method == 'robust'")
    rivals = [method for method in ("default", "robust", "calibrated") if method in errors]
    ratios = errors[rivals].div(errors["lin-ying"], axis=0)
    bias = robust.groupby("name")["error"].mean()
    table = pd.concat([errors["lin-ying"], bias, ratios], axis=1).loc[errors.index]
    overall = {"geometric mean": np.exp(np.log(ratios).mean()), "worst": ratios.max()}
    print_table(
        ["question", "Lin-Ying's error", "robust: bias", *(f"{method} / Lin-Ying" for method in rivals)],
        [
            *([name, *(f"{value:z.2f}" for value in row)] for name, row in table.iterrows()),
            *([f"**{name}**", "", "", *(f"**{v:.2f}**" for v in row)] for name, row in overall.items()),
        ],
    )
    for method, own in rows.groupby("method")["converged"]:
        print(f"{method}: {(~own).sum()} of {len(own)} fits failed a diagnostic.\n")


def _smcfcs(peer: pd.DataFrame, given: pd.DataFrame) -> None:
    same = given.merge(peer[["name", "replicate"]])
    errors, counts = _errors(pd.concat([peer, same])), peer["name"].value_counts()
    columns = ["smcfcs", "robust", "calibrated", "lin-ying"]
    print_table(
        ["question", "samples", "smcfcs", "robust", "calibrated", "Lin-Ying"],
        [[name, counts[name], *(f"{v:.2f}" for v in row)] for name, row in errors[columns].iterrows()],
    )


def _simulations(rows: pd.DataFrame) -> None:
    truths = rows.query("method == 'truth'").groupby("name")["estimate"].first()
    table = []
    for name, scenario in rows.query("method != 'truth'").groupby("name", sort=False):
        for method, own in scenario.groupby("method", sort=False):
            error = own["estimate"] - truths[name]
            covered = percentage(error.abs() < 1.96 * own["sd"])
            figures = [f"{mean(error / error.std()):.2f}", f"{error.std():.3f}", f"{own['sd'].mean():.3f}"]
            table.append([name, method, len(own), *figures, f"{covered:.1f}"])
    header = ["scenario", "method", "cohorts", "bias / SD", "SD", "reported SD", "coverage, %"]
    print_table(header, table, labels=2)
