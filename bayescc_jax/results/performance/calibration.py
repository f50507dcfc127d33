"""Predicted against observed risk, within some time of entering the study."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayescc_jax.cox.sums import RiskSums
from bayescc_jax.errors import DataError, DataWarning
from bayescc_jax.results import people
from bayescc_jax.results.hazards import Exposure
from bayescc_jax.results.imputed import completed_table
from bayescc_jax.results.live import Live
from bayescc_jax.results.prediction import Prediction, design_by_period
from bayescc_jax.results.record import Record
from bayescc_jax.study.study import Study

_MOST_GROUPS, _CASES_PER_GROUP, _FEWEST_IN_GROUP = 10, 15, 10
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_TIMES_PEOPLE = 16, 100, 30_000


def calibration_table(record: Record, live: Live, horizon: float | None) -> pd.DataFrame:
    """Groups of the measured by predicted risk, weighted to stand for equal shares of the cohort."""
    study, entry = live.study, people.first_entry(live.study)
    followed, sample = study.sampling.time - entry, np.flatnonzero(live.weights > 0)
    horizon = _round_down(np.quantile(followed, 0.75)) if horizon is None else horizon
    if not 0 < horizon <= followed.max() * (1 + 1e-9):
        raise DataError(
            f"The horizon is a time since entry, and nobody was followed for over {followed.max():g}. "
            f"Give one above zero and at most that, not {horizon:g}."
        )
    predicted, weights = _predicted(record, live, sample, entry[sample] + horizon), live.weights[sample]
    cases = np.count_nonzero(study.cohort.is_case & (followed <= horizon) & (live.weights > 0))
    count = int(np.clip(cases // _CASES_PER_GROUP, 2, _MOST_GROUPS))
    group = (people.weighted_ranks(predicted.round(12), weights) * count).astype(int)

    rows = []
    for members in (group == each for each in np.unique(group)):
        if members.sum() >= _FEWEST_IN_GROUP:
            own = np.where(np.isin(np.arange(len(entry)), sample[members]), live.weights, 0)
            mean = np.average(predicted[members], weights=weights[members])
            rows.append((horizon, own.sum(), mean, *_observed(study, own, entry, horizon)))
    if not rows:
        raise DataError(f"Only {len(sample)} people are measured, too few to group by their risk.")
    return pd.DataFrame(
        rows, columns=["horizon", "people", "predicted", "cases", "observed", "lower", "upper"]
    )


def _round_down(time: float) -> float:
    unit = 10.0 ** np.floor(np.log10(time or 1))
    return float(unit * np.floor(time / unit + 1e-9))


def _predicted(
    record: Record, live: Live, sample: np.ndarray, ends: np.ndarray
) -> Float[np.ndarray, " sample"]:
    """Each person's mean risk from their entry to their end, by their covariates at entry."""
    study, pooled = live.study, record.beta[..., 0].size
    count = min(int(np.clip(_DRAWS_TIMES_PEOPLE // len(sample), _FEWEST_DRAWS, _MOST_DRAWS)), pooled)
    chains, draws = np.divmod(np.linspace(0, pooled - 1, count).astype(int), record.beta.shape[1])
    baseline = replace(record.baseline, log_increments=record.baseline.log_increments[None, chains, draws])
    thinned = replace(record, beta=record.beta[None, chains, draws], baseline=baseline)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # These rows were fitted.
        design = design_by_period(
            record, completed_table(study, live.completed).iloc[study.first_row[sample]]
        )
    first = people.first_spells(study.cohort)[sample]
    starts = np.full(len(sample), -np.inf) if study.cohort.entry is None else study.cohort.entry[first]
    asked = Prediction(
        thinned, Exposure(design, starts, ends), study.cohort.stratum[first], ends.max(keepdims=True)
    )
    return asked.incidence().mean(axis=(0, 1))[:, 0]


def _observed(
    study: Study, weights: Float[np.ndarray, " people"], entry: Float[np.ndarray, " people"], horizon: float
) -> tuple[int, float, float, float]:
    """The measured cases, and Aalen and Johansen's incidence with its 95% interval.

    With no competing cause that is one less Kaplan and Meier's survival.
    """
    cohort = study.cohort
    spells = np.flatnonzero(weights[cohort.person] > 0)
    person = cohort.person[spells]
    weight, time = weights[person], cohort.time[spells] - entry[person]
    is_case: Bool[np.ndarray, " spells"] = cohort.event[spells] & (time <= horizon)
    if not is_case.any():
        return 0, 0.0, 0.0, min(3 / weights.sum(), 1)
    fails = np.any([is_case, *(ends[spells] & (time <= horizon) for _, ends in cohort.competing)], axis=0)
    sums = RiskSums.from_times(
        time, fails, None if cohort.entry is None else cohort.entry[spells] - entry[person]
    )
    at_risk = sums.over_rows(weight[None])[0]
    own, every = (np.bincount(sums.stop[e] - 1, weight[e], sums.slots) / at_risk for e in (is_case, fails))
    incidence = float(np.append(1, np.cumprod(1 - every)[:-1]) @ own)
    if incidence >= 1 - 1e-9:
        return int(is_case.sum()), 1.0, 0.025 ** (1 / is_case.sum()), 1.0
    # The interval is that of the log cumulative hazard, whose variance allows for the sampling weights.
    inverse = np.where(is_case, 1 / at_risk[sums.stop - 1], 0)
    influence = np.bincount(person, weight * (inverse - sums.over_times((own / at_risk)[None])[0]))
    ends = 1 - (1 - incidence) ** np.exp(np.array([-1.96, 1.96]) * np.linalg.norm(influence) / own.sum())
    return int(is_case.sum()), incidence, float(ends[0]), float(ends[1])
