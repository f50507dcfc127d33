"""The classical estimators by name, and the checks that they share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from bayescc_jax.cohort.cohort import Cohort
from bayescc_jax.errors import DataError
from bayescc_jax.weighted import case_cohort
from bayescc_jax.weighted.calibration import calibrated
from bayescc_jax.weighted.cox import Ties, fit_cox
from bayescc_jax.weighted.estimate import Estimate
from bayescc_jax.weighted.given import given_weights
from bayescc_jax.weighted.nested import nested_case_control
from bayescc_jax.weighted.npmle import npmle
from bayescc_jax.weighted.sample import Sample


class Method(NamedTuple):
    """An estimator and what it needs.

    Attributes:
        name: As users write it.
        title: As it is printed.
        run: The estimator.
        needs_subcohort: Whether it weights a subcohort.
        needs_every_row: Whether it reads the unsampled rows, so that their number is not enough.
        aliases: Other spellings, in lower case with no punctuation.
    """

    name: str
    title: str
    run: Callable[[Sample, Ties], Estimate]
    needs_subcohort: bool = True
    needs_every_row: bool = False
    aliases: tuple[str, ...] = ()


def full_cohort(sample: Sample, ties: Ties) -> Estimate:
    """The ordinary Cox fit."""
    cohort = sample.cohort
    if not sample.measured.all():
        term = cohort.terms[np.isnan(cohort.design).any(axis=0).argmax()]
        raise DataError(
            f"method='full-cohort' needs every value, but {(~sample.measured).sum():,} rows lack {term!r} or "
            "another term. Choose a method for the sampling design, such as 'prentice'."
        )
    everyone = np.ones(cohort.people)
    return Estimate.of(
        fit_cox(cohort, sample.weights(everyone), ties), sample.design(everyone, robust=False), ties
    )


METHODS = (
    Method("prentice", "Prentice", case_cohort.prentice),
    Method("self-prentice", "Self-Prentice", case_cohort.self_prentice),
    Method("barlow", "Barlow", case_cohort.barlow),
    Method("kalbfleisch-lawless", "Kalbfleisch-Lawless", case_cohort.kalbfleisch_lawless, aliases=("kl",)),
    Method("lin-ying", "Lin-Ying", case_cohort.lin_ying),
    Method("chen-lo", "Chen-Lo", case_cohort.chen_lo, aliases=("cl",)),
    Method("borgan-i", "Borgan I", case_cohort.borgan_i, aliases=("iborgan", "borgan1")),
    Method("borgan-ii", "Borgan II", case_cohort.borgan_ii, aliases=("iiborgan", "borgan2")),
    Method("calibrated", "calibrated weights", calibrated, True, True, ("calibration", "raking")),
    Method(
        "nested-case-control", "Samuelsen's weights", nested_case_control, False, True, ("ncc", "samuelsen")
    ),
    Method("full-cohort", "full cohort", full_cohort, False, True, ("full", "cox")),
    Method("npmle", "nonparametric maximum likelihood", npmle, False, True),
    Method("weights", "the table's own weights", given_weights, False),
)


def find_method(name: str) -> Method:
    """Look a method up, ignoring case and punctuation."""
    key = re.sub(r"[\W_]", "", str(name).lower())
    for method in METHODS:
        if key == method.name.replace("-", "") or key in method.aliases:
            return method
    raise DataError(
        f"There is no method {name!r}. Choose from {', '.join(method.name for method in METHODS)}."
    )


def estimate(
    cohort: Cohort,
    subcohort: Bool[np.ndarray, " people"] | None = None,
    method: str = "prentice",
    cohort_size: float | Sequence[float] | None = None,
    *,
    ties: str = "efron",
    sampling_stratum: Int[np.ndarray, " people"] | None = None,
    labels: Sequence[str] | None = None,
    controls: float | None = None,
    weights: Float[np.ndarray, " spells"] | None = None,
) -> Estimate:
    """Apply a classical estimator to arrays. It warns of nothing: read the result's problem and doubts.

    Args:
        cohort: The whole cohort, or all its cases and the subcohort.
        subcohort: Each person's membership.
        method: The name of one of `METHODS`.
        cohort_size: The whole cohort's size in each sampling stratum; by default, the people in hand.
        ties: "efron" or "breslow".
        sampling_stratum: Codes 0, 1, ... of the sampling strata, or of the groups that controls match.
        labels: Their names, for messages.
        controls: The number drawn for each case in a nested case-control sample.
        weights: The table's own sampling weights, for the method "weights".
    """
    chosen, people = find_method(method), cohort.people
    if (rule := str(ties).lower()) not in ("efron", "breslow"):
        raise DataError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
    if controls is not None and (chosen.run is not nested_case_control or not 0 < controls < np.inf):
        raise DataError(
            "controls is a positive number of controls per case, for method='nested-case-control'."
        )
    if subcohort is None and chosen.needs_subcohort:
        raise DataError(
            f"method={chosen.name!r} needs to know the subcohort. Name its 0/1 column in subcohort=."
        )

    stratum = np.zeros(people, int) if sampling_stratum is None else np.asarray(sampling_stratum, int)
    in_hand = np.bincount(stratum)
    sample = Sample(
        cohort=cohort,
        subcohort=np.zeros(people, bool) if subcohort is None else np.asarray(subcohort, bool),
        stratum=stratum,
        sizes=np.atleast_1d(np.asarray(in_hand if cohort_size is None else cohort_size, float)),
        labels=tuple(map(str, range(len(in_hand))) if labels is None else labels),
        controls=controls,
        given_weights=weights,
    )
    doubts = _check_sizes(sample, chosen, in_hand, stated=cohort_size is not None)
    if not (cohort.is_case & sample.measured).any():
        raise DataError(
            "No case is measured in full, so there is nothing to compare. Check the event column."
        )
    doubts = doubts or _check_balance(sample, chosen)
    result = chosen.run(sample, cast(Ties, rule))
    return replace(result, notes=_usage(sample, chosen) + result.notes, doubts=doubts + result.doubts)


def _check_sizes(sample: Sample, method: Method, in_hand: np.ndarray, *, stated: bool) -> tuple[str, ...]:
    """Refuse cohort sizes that cannot be right, and return doubts about those that hardly can."""
    sizes, unit = sample.sizes, "rows" if len(sample.cohort.time) == sample.cohort.people else "people"
    if method.run is given_weights:
        return ()
    if sizes.shape != in_hand.shape:
        raise DataError(f"cohort_size needs one size for each sampling stratum: {list(sample.labels)}.")
    if (short := ~(np.isfinite(sizes) & (sizes >= in_hand))).any():
        code = short.argmax()
        where = f" in the sampling stratum {sample.labels[code]}" if len(sizes) > 1 else ""
        raise DataError(
            f"cohort_size is {sizes[code]:g}{where}, but the table has {in_hand[code]:,} {unit}. "
            "Give the number of members of the whole cohort, sampled or not."
        )
    if (sizes > in_hand).any():
        if method.needs_every_row:
            raise DataError(
                f"method={method.name!r} needs a row for all {sizes.sum():,.0f} members of the cohort, and "
                f"the table has {in_hand.sum():,}. Add the others, or use 'prentice' or 'borgan-ii'."
            )
        return ()
    has_any_event = (
        sample.cohort.by_person(sample.cohort.event + sum(ends for _, ends in sample.cohort.competing)) > 0
    )
    if (
        method.run is nested_case_control
        or not sample.subcohort.any()
        or sample.subcohort.all()
        or not (sample.subcohort | has_any_event).all()
    ):
        return ()
    finding = "Every row is a case or in the subcohort, so the table seems to be the sample, not the cohort."
    if stated:
        return (
            f"{finding} cohort_size equals its length: if the cohort is larger, these results are wrong.",
        )
    remedy = "Add the unsampled rows, or use method='prentice' and give" if method.needs_every_row else "Give"
    raise DataError(f"{finding} {remedy} the whole cohort's size in cohort_size=.")


def _check_balance(sample: Sample, method: Method) -> tuple[str, ...]:
    """Doubt a subcohort that holds far more or fewer of the cases than random sampling would give."""
    if not method.needs_subcohort:
        return ()
    cases, fraction = (
        sample.count(sample.cohort.is_case),
        sample.count(sample.subcohort) / np.maximum(sample.sizes, 1),
    )
    observed, expected = (sample.subcohort & sample.cohort.is_case).sum(), cases @ fraction
    flags_ignore_cases = observed in (0, cases.sum())
    if flags_ignore_cases and method.name in ("lin-ying", "chen-lo", "borgan-ii", "calibrated"):
        return ()  # these never ask which cases are in the subcohort
    far = abs(observed - expected) > 1 + 5 * np.sqrt(cases @ (fraction * (1 - fraction)))
    if not (far or (observed == 0 and expected > 10)):
        return ()
    remedy = (
        "If the column does not record which cases were drawn, use method='lin-ying'."
        if flags_ignore_cases
        else "Check cohort_size and sampling_strata, and that the table holds every case."
    )
    return (
        f"The subcohort holds {observed:,} cases; a random one would hold about {expected:,.0f}. {remedy}",
    )


def _usage(sample: Sample, method: Method) -> tuple[str, ...]:
    """Account for each row that is not used in the obvious way."""
    if method.run is given_weights:
        return ()
    event, measured, weighs = sample.cohort.is_case, sample.measured, method.run is not npmle
    begun = ~np.isnan(sample.cohort.measurements.values).all(axis=1)
    counts = {
        "Cases not measured in full, for which the measured cases are weighted up": event
        & ~measured
        & weighs,
        "Non-cases in the subcohort not measured in full, for which the others are weighted up": (
            sample.subcohort & ~event & ~measured & method.needs_subcohort
        ),
        "Measured non-cases outside the subcohort, whose measurements are not used": (
            ~sample.subcohort & ~event & measured & method.needs_subcohort
        ),
        "Rows measured in part, which count as unmeasured": (
            ~measured & (sample.subcohort | event | (not method.needs_subcohort)) & begun
        ),
    }
    notes = tuple(f"{text}: {who.sum():,}." for text, who in counts.items() if who.any())
    if sample.cohort.competing:
        notes += (
            "These are cause-specific hazard ratios: a competing event ends follow-up, as censoring does.",
        )
    return notes
