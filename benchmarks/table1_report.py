"""The settings and published values of the paper's Table 1, and the tables that set ours beside them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import replicates as mc

FULL, BAYES, ALGORITHM_1, NPMLE = "Full cohort", "Bayes", "Algorithm 1", "NPMLE"
WEIGHTED = {"Chen-Lo": "chen-lo", "Kalbfleisch-Lawless": "kalbfleisch-lawless", "Prentice": "prentice"}
MISSIZED = "Prentice, sample as cohort"
ROWS = (FULL, BAYES, *WEIGHTED, MISSIZED, NPMLE)


class Setting(NamedTuple):
    """The paper's beta, eta and nu."""

    beta: float
    rate: float
    shape: float

    def __str__(self) -> str:
        return f"β = {self.beta:g}, η = {self.rate:g}, ν = {self.shape:g}"  # noqa: RUF001


SETTINGS = tuple(Setting(beta, *weibull) for beta in (-0.3, 0.0, 0.3) for weibull in ((0.01, 2), (0.02, 1.2)))

# Bias, ESD, RMSE, RE and coverage, for each of SETTINGS. The paper's two middle rows are the same.
_PUBLISHED_CHEN_LO = (
    (-0.021, 0.206, 0.207, 0.278, 94.25),
    (-0.017, 0.190, 0.191, 0.312, 94.50),
    (0.003, 0.194, 0.194, 0.352, 95.25),
    (0.003, 0.181, 0.181, 0.394, 95.75),
    (0.023, 0.204, 0.206, 0.307, 93.70),
    (0.019, 0.192, 0.193, 0.340, 94.30),
)
PUBLISHED = {
    FULL: (
        (0.000, 0.109, 0.109, 1.000, 95.00),
        (0.000, 0.107, 0.107, 1.000, 95.70),
        (0.002, 0.115, 0.115, 1.000, 94.40),
        (0.002, 0.113, 0.113, 1.000, 95.00),
        (0.001, 0.114, 0.114, 1.000, 94.10),
        (0.001, 0.112, 0.112, 1.000, 93.65),
    ),
    BAYES: (
        (0.013, 0.145, 0.146, 0.561, 94.80),
        (0.012, 0.141, 0.142, 0.563, 95.85),
        (0.004, 0.161, 0.161, 0.508, 94.80),
        (0.005, 0.163, 0.163, 0.485, 95.10),
        (-0.008, 0.151, 0.151, 0.571, 94.80),
        (-0.008, 0.149, 0.150, 0.564, 94.90),
    ),
    "Chen-Lo": _PUBLISHED_CHEN_LO,
    "Kalbfleisch-Lawless": _PUBLISHED_CHEN_LO,
    "Prentice": (
        (-0.012, 0.202, 0.202, 0.293, 90.15),
        (-0.010, 0.186, 0.187, 0.325, 91.20),
        (0.002, 0.191, 0.191, 0.363, 90.20),
        (0.003, 0.178, 0.178, 0.405, 91.20),
        (0.014, 0.201, 0.202, 0.319, 89.45),
        (0.012, 0.188, 0.189, 0.355, 90.65),
    ),
}


def report(results: pd.DataFrame) -> None:
    truth = results["setting"].map(lambda setting: SETTINGS[setting].beta)
    results = results.assign(truth=truth, error=results["estimate"] - truth)
    results = results.set_index(["setting", "replicate"])
    fits = {name: results[results["estimator"] == name] for name in (*ROWS, ALGORITHM_1)}
    print("Monte Carlo standard errors are in brackets. Unconverged replicates are counted, and kept.\n")
    _pooled(fits)
    for setting in results.index.unique("setting").sort_values():
        _one_setting(fits, setting)
    if len(fits[ALGORITHM_1]) and len(fits[BAYES]):
        _algorithm_1(fits)
    _cost(results)


def _pooled(fits: dict[str, pd.DataFrame]) -> None:
    print("### All settings\n")
    lines = []
    for name in ROWS:
        if len(rows := fits[name]):
            *_, efficiency, covered, unconverged = _accuracy(rows, fits[FULL])
            theirs = ["", ""]
            if name in PUBLISHED:
                squares = [np.square(PUBLISHED[each])[:, 2].mean() for each in (FULL, name)]
                theirs = [f"*{squares[0] / squares[1]:.3f}*", f"*{np.mean(PUBLISHED[name], axis=0)[4]:.1f}*"]
            lines.append([name, len(rows), efficiency, theirs[0], covered, theirs[1], unconverged])
    header = ["estimator", "replicates", "RE", "*published*", "coverage, %", "*published*", "unconverged"]
    mc.print_table(header, lines)
    if len(difference := (fits[BAYES]["estimate"] - fits[NPMLE]["estimate"]).dropna()):
        gap = mc.root_mean_square(difference)
        print(f"On the same cohorts, the root mean square of Bayes less NPMLE is {gap:.4f}.\n")


def _one_setting(fits: dict[str, pd.DataFrame], setting: int) -> None:
    print(f"### {SETTINGS[setting]}\n")
    lines = []
    for name in ROWS:
        if len(rows := fits[name][fits[name].index.get_level_values("setting") == setting]):
            lines.append([name, len(rows), *_accuracy(rows, fits[FULL])])
        if name in PUBLISHED:
            *figures, covered = PUBLISHED[name][setting]
            lines.append(["*published*", "*2000*", *(f"*{x:.3f}*" for x in figures), f"*{covered:.2f}*", ""])
    header = ["estimator", "replicates", "bias", "ESD", "RMSE", "RE", "coverage, %", "unconverged"]
    mc.print_table(header, lines)


def _accuracy(rows: pd.DataFrame, full: pd.DataFrame) -> list[str]:
    error = rows["error"]
    measures = (
        mc.mean(error),
        mc.standard_deviation(error),
        mc.root_mean_square(error),
        mc.ratio_of_means(full["error"] ** 2, error**2),
    )
    covered, unconverged = mc.coverage(rows, rows["truth"]), (~rows["converged"]).sum()
    return [*(f"{each:.3f}" for each in measures), f"{covered:.1f}", str(unconverged)]


def _algorithm_1(fits: dict[str, pd.DataFrame]) -> None:
    """Few replicates say little about the truth, but much about two samplers on the same cohorts."""
    print("### Algorithm 1 against the default sampler\n")
    paired = fits[ALGORITHM_1].join(fits[BAYES]["estimate"].rename("default"), how="inner")
    size = pd.cut(
        paired["default"].abs(), [0, 0.2, 0.4, np.inf], labels=["0 to 0.2", "0.2 to 0.4", "over 0.4"]
    )
    lines = []
    for label, rows in [*paired.groupby(size, observed=True), ("all", paired)]:
        difference = (rows["estimate"] - rows["default"]) * np.sign(rows["default"])
        lines.append(
            [
                label,
                len(rows),
                f"{100 * rows['acceptance'].median():.1f}",
                f"{rows['ess_bulk'].median():.0f}",
                (~rows["converged"]).sum(),
                f"{mc.mean(difference):.3f}",
                f"{mc.root_mean_square(difference):.3f}",
            ]
        )
    header = ["size of the estimate", "replicates", "median acceptance, %", "median ESS", "unconverged"]
    mc.print_table([*header, "mean difference, away from zero", "RMS difference"], lines)
    mc.print_table(
        ["on these replicates", "bias", "ESD", "RMSE", "RE", "coverage, %", "unconverged"],
        [[name, *_accuracy(fits[name].loc[paired.index], fits[FULL])] for name in (ALGORITHM_1, BAYES)],
    )


def _cost(results: pd.DataFrame) -> None:
    print("### Cost\n")
    seconds = results.groupby(["stage", "setting", "replicate"])["cpu_seconds"].sum().groupby("stage")
    mc.print_table(
        ["stage", "replicates", "CPU seconds a replicate", "core-minutes for a setting of 2,000"],
        [
            [stage, len(each), f"{each.mean():.3f}", f"{each.mean() * 2000 / 60:.1f}"]
            for stage, each in seconds
        ],
    )
