"""Each estimator as a function of a call, a study and a seed. All report on the formula's first term."""

import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.robust.pooling import robust_estimate
from bayescc_jax.study.study import prepare
from bayescc_jax.weighted.cox import Weights, fit_cox

_SMCFCS_IMPUTATIONS = 5


class Call(NamedTuple):
    formula: str
    expensive: list[str]
    auxiliary: list[str]
    arguments: Mapping[str, Any] = MappingProxyType({})

    @property
    def keywords(self) -> dict[str, Any]:
        return {"expensive": self.expensive, "auxiliary": self.auxiliary, **self.arguments}


Method = Callable[[Call, pd.DataFrame, int], dict[str, Any]]


def whole_cohort(formula: str, table: pd.DataFrame) -> tuple[float, float]:
    """The Cox estimate with Breslow's ties, and its standard error."""
    cohort = prepare(formula, table).cohort
    fit = fit_cox(cohort, Weights.constant(np.ones(len(table)), cohort.event), "breslow")
    return fit.coef[0], np.sqrt(fit.inverse_information[0, 0])


def fitted(robust: bool, call: Call, study: pd.DataFrame, seed: int) -> dict[str, Any]:
    fit = bcc.fit(call.formula, study, robust=robust, seed=seed, progress=False, **call.keywords)
    return {"estimate": fit.beta[..., 0].mean(), "sd": fit.beta[..., 0].std(), "converged": fit.converged}


def pooled(pairs: int, call: Call, study: pd.DataFrame, seed: int) -> dict[str, Any]:
    """The normal distribution that `robust=True` draws from, with fewer imputations."""
    found = robust_estimate(prepare(call.formula, study, **call.keywords).cohort, seed=seed, pairs=pairs)
    return {
        "estimate": found.coef[0],
        "sd": np.sqrt(found.covariance[0, 0]),
        "converged": not found.unsettled,
    }


def weighted(method: str, call: Call, study: pd.DataFrame, seed: int) -> dict[str, Any]:
    """It is given the true values below any limit, which it could not otherwise use."""
    auxiliary = call.auxiliary if method == "calibrated" else ()
    fit = bcc.weighted_cox(call.formula, study, method=method, ties="breslow", auxiliary=auxiliary)
    first = fit.summary().iloc[0]
    return {"estimate": first["coef"], "sd": first["se"], "converged": fit.converged}


def smcfcs(call: Call, study: pd.DataFrame, seed: int) -> dict[str, Any]:
    """R's smcfcs, given the design's columns so that a logged biomarker is imputed on the log scale."""
    cohort = prepare(call.formula, study, **call.keywords).cohort
    table = pd.DataFrame(cohort.design).add_prefix("x")
    is_binary = table["x0"].nunique() == 2
    table["x0"] -= table["x0"].min() if is_binary else 0
    formula = f"Surv(time, event) ~ {' + '.join(table)}"
    table = table.assign(time=cohort.time, event=1 * cohort.event, **study[call.auxiliary])
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "study.csv"), index=False)
        arguments = [path, formula, "logreg" if is_binary else "norm", _SMCFCS_IMPUTATIONS, seed]
        command = ["Rscript", Path(__file__).with_name("smcfcs.R"), *arguments]
        printed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout
    return {"estimate": float(printed.split()[-1])}
