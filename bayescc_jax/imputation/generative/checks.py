"""Trials of a compiled model on the whole cohort, to refuse what would give a wrong answer."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float

from bayescc_jax.cohort.measurements import Column, Measurements
from bayescc_jax.errors import DataError
from bayescc_jax.imputation.generative.laws import FAR, Finite
from bayescc_jax.imputation.generative.program import Program, RowSite
from bayescc_jax.imputation.generative.sites import list_rows, refusal
from bayescc_jax.imputation.generative.stages import jit_for_few_calls


@jit_for_few_calls
def _trial(program: Program, free: Array, rows: Array, values: dict[int, Array]) -> tuple[list[tuple], dict]:
    """For each site: its log densities, its columns' supports, and whether its indices are in range."""
    results = []
    for site in program.sites:
        parents = [values[each] for each in site.parents]
        law, observed = program.law(site, free, rows, parents)
        log_density = law.log_density(observed or tuple(values[each] for each in site.variables))
        indices = zip(site.indices(*program.constants, free, *parents), site.last_indices, strict=True)
        in_range = [((index >= 0) & (index <= np.array(last))).all() for index, last in indices]
        results.append((log_density, law.support(), in_range))
    return results, program.log_priors(free)


class Trials:
    """Evaluates each site in every row, with gaps filled by other rows' measured values."""

    def __init__(self, program: Program, measurements: Measurements) -> None:
        self.program, self.measurements = program, measurements
        self.rows = np.arange(program.cohort_size, dtype="int32")
        self.random = np.random.default_rng(0)

    def starts(self, count: int) -> list[np.ndarray]:
        """Parameters at which all is finite. There are none if a measured value is outside the support."""
        sites, starts = self.program.sites, []
        possible = np.zeros((len(sites), len(self.rows)), bool)
        finite_priors = dict.fromkeys(self.program.prior_terms, False)
        unmeasured = np.array([~self._measured(site) for site in sites])
        for attempt in range(40 * count):
            # Small ones suit uncentred predictors, and large ones a support that depends on parameters.
            free = self.random.normal(size=len(self.program.owners)) * (0.1, 1e-3, 0.5, 1e-6, 3)[attempt % 5]
            results, log_priors = self._run(free, self.rows, self._filled(extreme=attempt % 3))
            finite = np.isfinite([log_density for log_density, _, _ in results]) | unmeasured
            possible |= finite
            finite_priors = {
                name: seen or math.isfinite(log_priors[name]) for name, seen in finite_priors.items()
            }
            if finite[:, self.measurements.complete].all() and np.isfinite(list(log_priors.values())).all():
                starts.append(free)
            if len(starts) >= count and possible.all():
                break
        for name in (name for name, seen in finite_priors.items() if not seen):
            raise refusal(name, "has no finite density. Check its arguments, and any values given as obs=.")
        for site, seen, (_, supports, in_range) in zip(sites, possible, results, strict=True):
            if not all(in_range):  # JAX would silently use the nearest element.
                raise refusal(
                    site.name,
                    "uses an index that is out of range. Number groups from 0, as np.unique(column, "
                    "return_inverse=True) does, and give the array an element for each.",
                )
            if not seen.all():
                raise self._outside_support(site, np.flatnonzero(~seen), supports)
        if not starts:
            raise refusal(sites[0].name, "cannot give all the measured values a finite density at once.")
        return starts[:count]

    def check_independence(self, free: np.ndarray) -> None:
        """A row's density must not change when the other rows do."""
        values = self._filled()
        whole = self._log_densities(free, self.rows, values)
        for half in np.array_split(self.random.permutation(self.rows), 2):
            rows = self.random.choice(half, len(self.rows))
            resampled = self._log_densities(
                free, rows, {variable: each[rows] for variable, each in values.items()}
            )
            for site, before, after in zip(self.program.sites, whole, resampled, strict=True):
                if not _agree(before[rows], after):
                    raise refusal(
                        site.name,
                        "depends on other rows' expensive values, as through a mean, a lag or a sum over a "
                        "group, so rows depend on each other. Use a row's own values, and centre "
                        "them on a constant.",
                    )

    def check_arguments(self, free: np.ndarray) -> None:
        """Parameters that suit the measured rows must suit the others."""
        for site, log_density in zip(
            self.program.sites, self._log_densities(free, self.rows, self._filled()), strict=True
        ):
            if np.isnan(log_density).any():
                raise refusal(
                    site.name,
                    f"has invalid arguments in {list_rows(np.flatnonzero(np.isnan(log_density)))}. Use a "
                    "link function to keep scales and rates positive, and probabilities between 0 and 1.",
                )

    def row_keys(self, free: np.ndarray) -> np.ndarray:
        """Number the rows by the data that the model reads for them, closed-over arrays included."""
        size, keys = len(self.rows), np.zeros(len(self.rows), int)
        for constant in self.program.constants:
            for axis in np.flatnonzero(np.equal(constant.shape, size)):
                for column in np.moveaxis(np.asarray(constant), axis, -1).reshape(-1, size):
                    keys = np.unique(
                        keys * size + np.unique(column, return_inverse=True)[1], return_inverse=True
                    )[1]
        first = np.unique(keys, return_index=True)[1][keys].astype("int32")
        values = self._filled()
        # Rows may differ by position too, as under a cumulative sum.
        same = _agree(self._log_densities(free, self.rows, values), self._log_densities(free, first, values))
        return keys.astype("int32") if same else self.rows

    def supports(self, free: np.ndarray) -> tuple[tuple[float, float, bool], ...]:
        """Each column's bounds. One that moves with parameters or other columns is no bound."""
        supports = {}
        here, there = (
            self._run(free + shift, self.rows, self._filled(extreme))[0]
            for shift, extreme in ((0, 1), (0.01, 2))
        )
        for site, (_, first, _), (_, second, _) in zip(self.program.sites, here, there, strict=True):
            for variable, (lower, upper, discrete), moved in zip(site.variables, first, second, strict=True):
                supports[variable] = (
                    float(lower) if lower == moved.lower > -FAR else -math.inf,
                    float(upper) if upper == moved.upper < FAR else math.inf,
                    bool(discrete),
                )
        return tuple(supports[column] for column in range(len(self.measurements.columns)))

    def _run(self, free: np.ndarray, rows: np.ndarray, values: dict) -> tuple[list[tuple], dict]:
        return jax.device_get(_trial(self.program, free, rows, values))

    def _log_densities(
        self, free: np.ndarray, rows: np.ndarray, values: dict
    ) -> Float[np.ndarray, "sites rows"]:
        return np.array([log_density for log_density, _, _ in self._run(free, rows, values)[0]])

    def _filled(self, extreme: int = 0) -> dict[int, np.ndarray]:
        """Fill gaps at random, or with the least (1) or the greatest (2) measured value."""
        values = {}
        pool: np.ndarray
        for site in self.program.sites:
            for variable in () if site.observed else site.variables:
                if isinstance(law := site.outline, Finite) and variable >= len(self.measurements.columns):
                    column, pool = np.full(len(self.rows), np.nan), law.first + np.arange(len(law.logits))
                else:
                    column = self.measurements.values[:, variable]
                    pool = np.unique(column[~np.isnan(column)])
                    if not pool.size:  # Values that most distributions allow.
                        pool = np.array([0.0, 1.0]) if site.discrete else np.linspace(0.1, 0.9, 9)
                fill = pool[1 - extreme] if extreme else self.random.choice(pool, len(column))
                values[variable] = np.where(np.isnan(column), fill, column)
        return values

    def _measured(self, site: RowSite) -> np.ndarray:
        """The rows in which any of a site's columns is measured."""
        columns = [each for each in site.variables if each < len(self.measurements.columns)]
        return site.observed | ~np.isnan(self.measurements.values[:, columns]).all(axis=1)

    def _outside_support(self, site: RowSite, rows: np.ndarray, supports: tuple) -> DataError:
        lower, upper, discrete = supports[0]
        kind = "whole numbers from" if discrete else "values strictly between"
        columns = [each for each in site.variables if each < len(self.measurements.columns)]
        measured = self.measurements.values[:, columns]
        if len(columns) > 1:  # Rows with a gap may have failed through the values that filled it.
            outside = (measured[rows] <= float(lower)) | (measured[rows] >= float(upper))
            rows = rows[outside.any(axis=1)] if outside.any() else rows
        example = f" (the first has {', '.join(f'{v:g}' for v in measured[rows[0]])})" if columns else ""
        return refusal(
            site.name,
            f"gives no density to the measured values in {list_rows(rows)}{example}. Either they are "
            f"outside its support, {kind} {float(lower):g} {'to' if discrete else 'and'} {float(upper):g}, "
            "or its arguments are invalid there. Recode the values, or choose another distribution.",
        )


def check_limits(site: str, lower: np.ndarray, upper: np.ndarray, support: tuple[float, float, bool]) -> None:
    """Each row's limits must leave room for a value."""
    if (outside := (upper < support[0]) | (lower >= support[1])).any():
        raise refusal(
            site,
            f"lies between {support[0]:g} and {support[1]:g}, so no value can be beyond the limit in "
            f"{list_rows(np.flatnonzero(outside))}. Correct the limit, or choose another distribution.",
        )


def check_levels(site: str, column: Column, support: tuple[float, float, bool], nonlinear: bool) -> None:
    """A category that the column does not have would pass for its reference level."""
    lower, upper, discrete = support
    if column.levels is None or (
        discrete and upper < FAR and set(np.arange(lower, upper + 1)) <= set(column.levels)
    ):
        return
    labels = column.labels or ()
    is_number = len(column.levels) == 2 and all(_is_number(label) for label in labels)
    if nonlinear or not is_number:
        levels = ", ".join(labels or (f"{level:g}" for level in column.levels))
        raise refusal(
            site,
            f"can impute values that are not among the levels of '{column.name}' ({levels}). Use "
            f"dist.Bernoulli, or dist.Categorical with {len(column.levels)} categories, coded from 0.",
        )


def _is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.allclose(first, second, rtol=1e-10, atol=1e-10, equal_nan=True))
