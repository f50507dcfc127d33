"""The cheap predictors as the flexible model uses them: a straight line in each, and two ways to bend it."""

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from bayescc_jax.runtime.leaf import Leaf

_KNOT_SHARES = np.array([0, *ndtr(np.linspace(-3, 3, 31)), 1])


class Regressors(eqx.Module):
    """The standardised predictors, then the normal scores of those in `bent`, then their squares.

    Scores follow a skewed predictor, and are not thrown by its outliers. Each bend is net of the line.

    Attributes:
        bent: The predictors that take more than two values.
        knots: Their quantiles, standardised.
        bends: The bends there.
    """

    centre: Float[Leaf, " predictors"]
    scale: Float[Leaf, " predictors"]
    knots: Float[Leaf, "bent knots"]
    bends: Float[Leaf, "2 bent knots"]
    bent: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, predictors: Float[np.ndarray, "people predictors"]) -> "Regressors":
        ordered = np.sort(predictors.T)
        bent = np.flatnonzero(np.count_nonzero(np.diff(ordered), axis=1) > 1)
        centre, scale = ordered.mean(axis=1), ordered[:, -1] - ordered[:, 0]
        scale[bent] = ordered[bent].std(axis=1)
        lines = (ordered[bent] - centre[bent, None]) / scale[bent, None]
        knots = lines[:, np.rint(_KNOT_SHARES * (len(predictors) - 1)).astype(int)]
        bends = np.empty((2, *knots.shape))
        for index, (line, at) in enumerate(zip(lines, knots, strict=True)):
            score = ndtri((np.searchsorted(line, at) + np.searchsorted(line, at, "right")) / (2 * len(line)))
            for power, bend in enumerate((score, score**2)):
                everyone = np.interp(line, at, bend)
                bends[power, index] = bend - everyone.mean() - at * (everyone @ line) / len(line)
        return cls(centre, scale, knots, bends, tuple(bent.tolist()))

    def __call__(
        self, predictors: Float[np.ndarray, "rows predictors"]
    ) -> Float[np.ndarray, "regressors rows"]:
        lines = ((predictors - self.centre) / self.scale).T
        bends = [
            np.interp(lines[predictor], self.knots[index], by_knot[index])
            for by_knot in self.bends
            for index, predictor in enumerate(self.bent)
        ]
        return np.vstack([lines, *bends])
