"""Whether a term is defined for every value that could be imputed, as a logarithm is not."""

import math

import numpy as np

from bayescc_jax.cohort.expression import Apply, Constant, Expression, columns_in, evaluate, nodes_of

Support = tuple[float, float] | np.ndarray
"""An open interval, or an array of separate values."""

LOG_BASES = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}


def location_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the known values, or 0 and 1 if there are none."""
    known = values[~np.isnan(values)]
    return (float(known.mean()), float(known.std())) if known.size else (0.0, 1.0)


def leaves_domain(
    feature: Expression, supports: list[Support], measured: np.ndarray, cheap: np.ndarray
) -> bool:
    """Try each restricted operation on many combinations of ordinary and extreme values.

    Args:
        feature: A function of the expensive columns and the cheap inputs.
        supports: What can be imputed for each expensive column.
        measured: Their values, a column each, which say what is ordinary.
        cheap: The cheap inputs, a column each.
    """
    restrictions = [found for node in nodes_of(feature) if (found := _restriction(node))]
    if not any(columns_in(argument) for argument, _, _ in restrictions):
        return False
    rng, trials = np.random.default_rng(0), 4000
    inputs = [rng.choice(_spanning(each), trials) for each in cheap.T]
    for reach in (10, 1e12):
        values = {
            c: rng.choice(_probes(supports[c], measured[:, c], reach), trials) for c in columns_in(feature)
        }
        for argument, lowest, pole in restrictions:
            with np.errstate(all="ignore"):
                value = np.asarray(evaluate(argument, values, inputs, np))
            # Far out, a value that only approaches the pole can round onto it.
            if (value < lowest).any() or (reach == 10 and (value == pole).any()):
                return True
    return False


def _restriction(node: Expression) -> tuple[Expression, float, float] | None:
    """An operation's restricted argument, its lowest value, and a value that it must avoid (or NaN)."""
    match node:
        case Apply(operation, (argument,)) if operation in LOG_BASES:
            return argument, 0, 0
        case Apply("log1p", (argument,)):
            return argument, -1, -1
        case Apply("sqrt", (argument,)):
            return argument, 0, math.nan
        case Apply("divide", (_, argument)):
            return argument, -math.inf, 0
        case Apply("power", (argument, Constant(exponent))):
            return argument, -math.inf if exponent % 1 == 0 else 0, 0 if exponent < 0 else math.nan
        case Apply("power", (argument, _)):
            return argument, 0, 0
    return None


def _spanning(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, np.linspace(0, 1, 17), method="nearest")


def _probes(support: Support, values: np.ndarray, reach: float) -> np.ndarray:
    if not isinstance(support, tuple):
        return _spanning(support)
    (low, high), (mean, sd) = support, location_and_spread(values)
    around = mean + sd * np.array([-reach, -3, -1, 0, 1, 3, reach])
    probes = np.array([*around, 0, low + 1e-6 * sd, high - 1e-6 * sd])
    return probes[(low < probes) & (probes < high)]
