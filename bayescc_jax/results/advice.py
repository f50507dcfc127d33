"""The one recommendation that a fit makes: which checks failed, and which estimate to report."""

from dataclasses import dataclass

import pandas as pd

from bayescc_jax.results.checks.base import Check, listed
from bayescc_jax.results.checks.robustness import SMALLEST_SHIFT
from bayescc_jax.results.findings import Findings, Unavailable
from bayescc_jax.results.printing import Facts

CHECKS = {
    "imputation": "the imputation model",
    "censoring": "censoring",
    "linearity": "linearity",
    "auxiliary": "the auxiliaries",
    "proportional_hazards": "proportional hazards",
}
"""The findings that are run for the printed fit, and what each checks."""
_OF_THE_FORMULA = ("linearity", "proportional_hazards")
"""Only these bear on a robust fit's hazard ratios."""


@dataclass(frozen=True, eq=False)
class Advice:
    """Nothing at all for a fit that passes its checks.

    Attributes:
        faults: A labelled line for each check that failed or could not be made.
        recommendation: Which estimate to report and why, if a check failed and there is a choice.
        robust: The robust estimate's summary, to show beside the posterior's.
    """

    faults: Facts
    recommendation: str | None = None
    robust: pd.DataFrame | None = None

    @property
    def remarks(self) -> Facts:
        return self.faults + ([("ADVICE", self.recommendation)] if self.recommendation else [])


def advise(findings: Findings) -> Advice:
    """Run the checks, and the robust estimate only if one of them fails."""
    record = findings.record
    checks = {name: findings.attempt(name) for name in (_OF_THE_FORMULA if record.robust else CHECKS)}
    failed = {name: check for name, check in checks.items() if isinstance(check, Check) and check.flagged}
    faults = [
        (
            "MISFIT" if name == "imputation" else "CHECK",
            f"{check.title}: {check.verdict} See fit.check_{name}().",
        )
        for name, check in failed.items()
    ]
    if lacking := {CHECKS[name]: check for name, check in checks.items() if isinstance(check, Unavailable)}:
        first = next(iter(lacking.values()))
        faults.append(("Unchecked", f"There is no check of {listed(list(lacking))}. {first.reason}"))
    if not failed or record.robust or not record.has_gaps:
        return Advice(faults)
    if record.failures:
        return Advice(faults, "Report nothing until the fit converges: the checks rest on its draws.")
    *others, last = (CHECKS[name] for name in failed)
    because = (
        f"the checks of {', '.join(others)} and {last} failed" if others else f"the check of {last} failed"
    )
    if isinstance(robust := findings.attempt("robust"), Unavailable):
        return Advice(faults, f"Compare with robust=True before reporting, since {because}. {robust.reason}")
    comparison = findings["robustness"].table
    # A fault in how the expensive columns were imputed is itself evidence of bias, so only size is asked.
    # One in the formula's cheap part is shared by the robust estimate, so chance must be ruled out too.
    suspects = {*failed} - {*_OF_THE_FORMULA}
    if "linearity" in failed:
        suspects |= {*failed["linearity"].table.query("flag").index} & {*record.expensive}
    shifts = comparison["shift"].abs()
    differing = shifts[shifts >= SMALLEST_SHIFT if suspects else comparison["flag"]]
    if differing.empty:
        agreement = f"is within {SMALLEST_SHIFT} SD of it for every term"
        if shifts.max() >= SMALLEST_SHIFT:
            agreement = "differs from it by no more than chance"
        text = (
            f"Report the posterior: although {because}, the robust estimate, which assumes less, {agreement}."
        )
    else:
        text = (
            f"Report the robust estimate (robust=True): {because}, and the estimate that assumes less is "
            f"{differing.max():.1f} SD from the posterior for {differing.idxmax()}."
        )
    return Advice(faults, text, robust)
