"""Whether leaving the study depends on an expensive column, given the cheap ones.

Imputed values cannot tell: they were drawn as if it did not. So only the people who were assayed are used,
weighted to stand for the cohort, in a Cox model whose event is leaving and whose clock starts at entry.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayescc_jax.results import people
from bayescc_jax.results.checks.base import Check, by_concern, excess_events, judged, listed
from bayescc_jax.results.refit import Refit
from bayescc_jax.results.views import View
from bayescc_jax.study.study import Study

TITLE, LEVEL = "Censoring", 0.01
_FEWEST_LEAVERS, _FEWEST_IN_LEVEL, _LEAVERS_PER_COLUMN = 15, 20, 10
_COLUMNS = {"column": str, "exits": str, "leavers": "int64", "coef": float, "se": float}


def check_censoring(study: Study, robust: bool) -> Check:
    """Test each expensive column against all who leave, and against the earliest third of them."""
    from scipy.special import ndtr

    cohort, measurements = study.cohort, study.cohort.measurements
    first, followed = people.first_spells(cohort), study.sampling.time - people.first_entry(study)
    followed = np.round(followed / followed.max(), 9)  # Subtraction must not part those who leave together.
    leaving = _leaving(followed, study.sampling.ending == 0)
    cheap = [feature is None for feature in cohort.features]
    known = np.hstack([measurements.predictors, cohort.multipliers[first][:, cheap]])
    by_person = replace(
        cohort,
        entry=None,
        time=followed,
        stratum=np.zeros(cohort.people, int),
        inputs=cohort.inputs[first],
        person=np.arange(cohort.people),
        competing=(),
    )

    tests, curves = [], {}
    for index in np.flatnonzero(np.isnan(measurements.values).any(axis=0)).tolist():
        weights = people.design_weights(study, study.expensive[index])
        assayed = weights > 0
        for exits, leaves in leaving.items():
            if (leavers := int((leaves & assayed).sum())) < _FEWEST_LEAVERS:
                continue
            for name, score in _scores(study, index, weights).items():
                model = Refit.of(
                    replace(by_person, event=leaves), _adjusters(known, score, assayed, leavers), weights
                )
                if model.beyond(score[:, None]).size:
                    found = model.adding(score[:, None])
                    tests.append((name, exits, leavers, found.estimate[0], np.sqrt(found.covariance[0, 0])))
                    curves[name, exits] = excess_events(
                        f"{exits} exits", score, leaves, model.expected, weights
                    )

    table = pd.DataFrame(tests, columns=list(_COLUMNS)).astype(_COLUMNS)
    table["z"] = table["coef"] / table["se"]
    table = judged(table, 2 * ndtr(-table["z"].abs().to_numpy()), LEVEL)
    if measurements.complete.all():
        return Check(TITLE, "Nothing is missing, so censoring matters only as in any Cox model.", table, {})
    if not leaving:
        return Check(TITLE, "Nobody was censored before the study's end.", table, {})
    if table.empty:
        return Check(
            TITLE, f"Under {_FEWEST_LEAVERS} measured people left early, too few to test.", table, {}
        )
    views: dict[str, View] = {}
    for name, exits in table.loc[by_concern(table), ["column", "exits"]].itertuples(index=False):
        view = View(f"{name}, as a standard score", "Observed over expected exits, less 1", [])
        views.setdefault(name, view).curves.append(curves[name, exits])
    return Check(TITLE, _verdict(table, robust), table, views)


def _leaving(followed: np.ndarray, censored: np.ndarray) -> dict[str, Bool[np.ndarray, " people"]]:
    """Who leaves, and who leaves early. Deaths show in the latter, undiluted by the study's closing."""
    moment = np.unique(followed, return_inverse=True)[1]
    remaining = np.bincount(moment)[::-1].cumsum()[::-1]
    # When most of those who remain leave at once, the study has ended, and nobody chose to leave.
    leaves = censored & (np.bincount(moment, censored) <= remaining / 2)[moment]
    if not leaves.any():
        return {}
    early = leaves & (followed <= np.quantile(followed[censored], 1 / 3))
    return {"all": leaves} | ({"early": early} if early.sum() < 0.8 * leaves.sum() else {})


def _scores(study: Study, index: int, weights: np.ndarray) -> dict[str, np.ndarray]:
    """A column's normal scores, in which values below a limit tie; or each level's standard score."""
    from scipy.special import ndtri

    column, values = study.cohort.measurements.columns[index], people.rankable(study, index)
    if column.levels is None:
        ranks = people.weighted_ranks(values, weights)
        return {column.name: ndtri(ranks.clip(1e-3, 1 - 1e-3))}
    scores = {}
    for level, label in list(zip(column.levels, column.labels or (), strict=True))[len(column.levels) == 2 :]:
        has = (values == level) & (weights > 0)
        if _FEWEST_IN_LEVEL <= has.sum() <= np.count_nonzero(weights) - _FEWEST_IN_LEVEL:
            share = np.average(has, weights=weights)
            scores[f"{column.name}[{label}]"] = (has - share) / np.sqrt(share * (1 - share))
    return scores


def _adjusters(
    known: Float[np.ndarray, "people columns"], score: np.ndarray, assayed: np.ndarray, leavers: int
) -> Float[np.ndarray, "people adjusters"]:
    """The cheap columns; or, if too many for so few leavers, the one combination that predicts the score."""
    if known.shape[1] * _LEAVERS_PER_COLUMN <= leavers:
        return known
    centred = known - known[assayed].mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return centred @ np.linalg.lstsq(centred[assayed], score[assayed, None], rcond=1e-8)[0]


def _verdict(table: pd.DataFrame, robust: bool) -> str:
    flagged = table.loc[by_concern(table[table["flag"]])].drop_duplicates("column")
    if flagged.empty:
        return f"No clear link to an expensive column, in {table['leavers'].max():,} measured leavers."
    named = listed([f"{'higher' if test.z > 0 else 'lower'} {test.column}" for test in flagged.itertuples()])
    if robust:
        return (
            f"People with {named} leave the study sooner. The robust hazard ratios allow for that. If they "
            "leave by dying of something else, name that event in competing=, or risks are overstated."
        )
    return (
        f"People with {named} leave the study sooner, which biases the hazard ratios. If they leave by dying "
        "of something else, name that event in competing=. Otherwise use robust=True."
    )
