"""Whether the log hazard follows each continuous column as the formula says.

Each column gets a score test for adding a cubic in its rank among the cases. Ranks are bounded, so that no
single value decides. Imputed values follow the formula by construction, and carry the imputation model's
faults, so an expensive column is tested only in those assayed for it, weighted to stand for the cohort.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayescc_jax.results import people
from bayescc_jax.results.checks.base import Check, by_concern, excess_events, judged, listed
from bayescc_jax.results.refit import Refit
from bayescc_jax.results.views import View
from bayescc_jax.study.study import Study

TITLE, LEVEL = "Linearity", 0.025
_DEGREE, _FEWEST_VALUES, _FEWEST_CASES = 3, 5, 20
_MOST_NON_CASES, _CASES_PER_TERM = 20_000, 5
_COLUMNS = {"column": str, "cases": "int64", "chi_squared": float, "df": "int64"}


def check_linearity(study: Study, completed: Float[np.ndarray, "people columns"], robust: bool) -> Check:
    """Test every continuous column of the formula. `completed` supplies what the other terms need."""
    from scipy.special import chdtrc

    cohort, design = study.cohort, study.cohort.design_given(completed)
    enough = max(_FEWEST_CASES, _CASES_PER_TERM * len(cohort.terms))  # for a fit that has no prior
    factors = {each.name for each in study.encoding.variables if each.labels}
    # A sample of a huge cohort's non-cases tells as much as all of them.
    chance = np.where(cohort.is_case, 1, min(_MOST_NON_CASES / cohort.people, 1))
    thinned = (np.random.default_rng(0).random(cohort.people) < chance) / chance
    models: dict[bytes, Refit] = {}
    tests, views = [], {}
    for name, values in people.covariates(study).items():
        weights = thinned
        if name in study.expensive:
            weights = people.design_weights(study, name)
            values = people.rankable(study, study.expensive.index(name))[cohort.person]
        of_cases = np.sort(values[cohort.event & (weights > 0)[cohort.person]])
        if name in factors or len(of_cases) < enough or len(np.unique(of_cases)) < _FEWEST_VALUES:
            continue
        if (key := weights.tobytes()) not in models:
            models[key] = Refit.of(cohort, design, weights)
        model = models[key]
        rank = (of_cases.searchsorted(values, "left") + of_cases.searchsorted(values, "right")) / len(
            of_cases
        )
        if (added := model.beyond(np.polynomial.legendre.legvander(rank - 1, _DEGREE)[:, 1:])).size:
            tests.append((name, len(of_cases), model.adding(added).chi_squared, added.shape[1]))
            curve = excess_events(name, values, cohort.event, model.expected, model.by_spell)
            views[name] = View(name, "Observed over expected events, less 1", [curve])

    table = pd.DataFrame(tests, columns=list(_COLUMNS)).astype(_COLUMNS).set_index("column")
    table = judged(table, chdtrc(table["df"].to_numpy(), table["chi_squared"].to_numpy()), LEVEL)
    return Check(
        TITLE, _verdict(table, enough, robust), table, {name: views[name] for name in by_concern(table)}
    )


def _verdict(table: pd.DataFrame, enough: int, robust: bool) -> str:
    if table.empty:
        return f"There is no continuous column, known in {enough} cases, to test."
    if not (flagged := by_concern(table[table["flag"]])):
        return "No dose-response clearly departs from the formula."
    column = flagged[0] if flagged[0].isidentifier() else f"`{flagged[0]}`"
    keep = "" if robust else ", or keep the formula and use robust=True"
    return (
        f"The dose-response of {listed(flagged)} is not as the formula says. Follow it with a spline such as "
        f"cr({column}, df=4){keep}."
    )
