"""Which columns are expensive, and what becomes of gaps in the others."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from bayescc_jax.errors import DataError
from bayescc_jax.files.names import quote
from bayescc_jax.study.people import Roster

FEW = 0.2
"""A column that less than this share of people lack has accidental gaps, not gaps by design."""


def infer_expensive(
    covariates: Sequence[str], roster: Roster, drop_incomplete: bool, imputing: bool
) -> list[str]:
    """The covariates with gaps, less those with few if their rows are to be dropped."""
    columns = roster.columns
    share = {name: roster.any(columns.gaps(name)).mean() for name in covariates}
    few = [name for name in share if 0 < share[name] < FEW]
    expensive = [name for name in share if share[name] > 0 and not (drop_incomplete and name in few)]
    if imputing and few and not drop_incomplete and max(share.values()) >= FEW:
        gaps = np.any([columns.gaps(name) for name in few], axis=0)
        columns.report.warn(
            f"The few gaps in {quote(few, most=8)} ({columns.rows(gaps)}) are imputed too, beside those of "
            "the largely unmeasured columns. To confirm this, list every column to impute in expensive=; to "
            "drop these rows instead, pass drop_incomplete=True."
        )
    if expensive:
        columns.report.note(
            f"The covariates with missing values are taken to be expensive: {', '.join(expensive)}."
        )
    return expensive


def settle_gaps(roles: dict[str, str], roster: Roster, drop_incomplete: bool) -> Bool[np.ndarray, " rows"]:
    """Refuse gaps in columns that must be complete, or drop their rows. Returns which rows are kept.

    Args:
        roles: What each such column is, in a word or two.
        roster: The people, whose table loses the rows. It is out of date afterwards.
        drop_incomplete: Whether the user asked for that.
    """
    columns = roster.columns
    incomplete, counts = np.zeros(len(columns), bool), []
    for name, role in roles.items():
        gaps = columns.gaps(name)
        if not gaps.any():
            continue
        if gaps.all():
            raise DataError(f"The {role} {name!r} is missing in every row. Was the wrong column named?")
        if role in ("event", "competing event") and gaps.mean() >= FEW and not drop_incomplete:
            # Dropping is not offered: it would most likely leave only the cases.
            raise DataError(
                f"The {role} {name!r} is missing in {gaps.sum():,} of {len(gaps):,} rows "
                f"({columns.rows(gaps)}). If an empty cell means that there was no event, fill it in with "
                "0 or a word such as 'none'."
            )
        if not drop_incomplete:
            remedy = {
                "covariate": "List it in expensive= to impute it",
                "auxiliary": "List it in expensive= instead, to impute it too",
            }.get(role, "Fill in the values")
            raise DataError(
                f"The {role} {name!r} is missing in {gaps.sum():,} of {len(gaps):,} rows "
                f"({columns.rows(gaps)}). {remedy}, or drop those rows with drop_incomplete=True."
            )
        incomplete |= gaps
        counts.append(f"{name} {gaps.sum():,}")
    if incomplete.all():
        raise DataError(f"No row is complete (gaps: {', '.join(counts)}). List some columns in expensive=.")
    if counts:
        # Dropping most of a cohort for a column measured by design leaves a sample that is rich in cases.
        tell = columns.report.warn if incomplete.mean() > 0.5 else columns.report.note
        tell(
            f"Dropped {incomplete.sum():,} of {len(columns):,} rows as incomplete "
            f"({columns.rows(incomplete)}; gaps: {', '.join(counts)})."
        )
        if partly := int((roster.any(incomplete) & roster.any(~incomplete)).sum()):
            tell(
                f"{partly:,} people keep their other rows, and are not at risk during a dropped one. An "
                "event at the end of a dropped row is lost with it."
            )
        columns.keep(~incomplete)
    return ~incomplete
