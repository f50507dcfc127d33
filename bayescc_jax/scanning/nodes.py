"""Quadrature nodes for a marker's unknown values, which all people share."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
from jaxtyping import Float

MOST_NODES = 320
_REACH = 5.3  # standard deviations beyond the most extreme mean


def shared_nodes(
    low: float, high: float, sd: float, detail: float, cuts: Float[np.ndarray, " cuts"]
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]] | None:
    """Nodes and log weights for integrals against normal densities; None if too many would be needed.

    Evenly spaced nodes converge geometrically for a smooth integrand. One that jumps gets a Gauss-Legendre
    rule between each pair of cuts.

    Args:
        low: The least of the densities' means.
        high: The greatest.
        sd: Their standard deviation.
        detail: The spacing that resolves the integrand.
        cuts: Where it jumps, ascending.
    """
    low, high = low - _REACH * sd, high + _REACH * sd
    if not (high - low) / detail < MOST_NODES:
        return None
    inner = cuts[(cuts > low) & (cuts < high)]
    if not len(inner):
        nodes, step = np.linspace(low, high, math.ceil((high - low) / detail) + 1, retstep=True)
        return nodes, np.full(len(nodes), math.log(step))
    rules = []
    for start, end in pairwise([low, *inner, high]):
        nodes, weights = _legendre(math.ceil(1.4 * (end - start) / detail) + 2)
        rules.append((start + (end - start) * (nodes + 1) / 2, np.log(weights * (end - start) / 2)))
    nodes, log_weights = np.hstack(rules)
    return (nodes, log_weights) if len(nodes) <= MOST_NODES else None


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)
