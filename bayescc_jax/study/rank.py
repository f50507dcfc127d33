"""Finding columns that are constant, or linear in the columns before them."""

import numpy as np
from jaxtyping import Float, Int

TOLERANCE = 1e-11
"""The share of a column's variance that must be its own."""
CHUNK = 8192


def scatter(
    matrix: Float[np.ndarray, "rows columns"],
    rows: Int[np.ndarray, " chosen"] | None = None,
    stratum: Int[np.ndarray, " rows"] | None = None,
) -> Float[np.ndarray, "columns columns"]:
    """The correlations of some rows within strata. A constant column has zeros, on the diagonal too."""
    rows = np.arange(len(matrix)) if rows is None else rows
    groups = np.zeros(len(rows), int) if stratum is None else stratum[rows]
    # Subtracting one of the stratum's own rows first makes a constant exactly zero, and keeps sums small.
    anchor = np.zeros(groups.max(initial=0) + 1, int)
    anchor[groups] = rows
    size = np.array([max(np.nanmax(column), -np.nanmin(column)) or 1.0 for column in matrix.T])
    products = np.zeros((len(size), len(size)))
    sums = np.zeros((len(size), len(anchor)))
    anchors = matrix.T[:, anchor]
    for start in range(0, len(rows), CHUNK):
        chunk = slice(start, start + CHUNK)
        block = matrix.T[:, chunk].copy() if len(rows) == len(matrix) else matrix.T[:, rows[chunk]]
        block -= anchors if len(anchor) == 1 else anchors[:, groups[chunk]]
        block /= size[:, None]
        products += block @ block.T
        if len(anchor) == 1:
            sums += block.sum(axis=1, keepdims=True)
        else:
            for total, column in zip(sums, block, strict=True):
                total += np.bincount(groups[chunk], column, len(anchor))
    products -= sums / np.bincount(groups, minlength=len(anchor)).clip(1) @ sums.T
    spread = np.sqrt(np.diag(products).clip(0))
    spread[spread <= 1e-14 * np.sqrt(len(rows))] = np.inf
    return products / np.outer(spread, spread)


def redundant(correlations: Float[np.ndarray, "columns columns"]) -> dict[int, list[int]]:
    """Each column that adds nothing to those before it, with the ones that it is made of."""
    factor = np.zeros_like(correlations)
    kept: list[int] = []
    found = {}
    for column in range(len(correlations)):
        # One step of Cholesky's method leaves the variance that earlier columns do not explain.
        rest = correlations[column:, column] - factor[column:, :column] @ factor[column, :column]
        if rest[0] > TOLERANCE:
            factor[column:, column] = rest / np.sqrt(rest[0])
            kept.append(column)
        else:
            weights = np.linalg.solve(correlations[np.ix_(kept, kept)], correlations[kept, column])
            found[column] = [each for each, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4]
    return found
