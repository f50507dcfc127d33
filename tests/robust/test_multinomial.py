import numpy as np
from scipy.special import softmax

from bayescc_jax.robust.multinomial import Multinomial, Slopes


def test_with_vague_priors_it_is_the_likelihoods_maximum_and_curvature():
    rng = np.random.default_rng(0)
    curves, covariates = rng.normal(size=(2, 5)), rng.normal(size=(3, 2000))
    scale = np.array([[1e3, 0, 1e3], [1e3, 1e3, 0]])
    centre = np.array([[0, 0.3, 0], [0, 0, 0]])
    bins = (curves.T @ (centre + 0.2) @ covariates + rng.gumbel(size=(5, 2000))).argmax(axis=0)
    fit = Multinomial.fitted(Slopes(curves, centre, scale), covariates, bins, curves[:, bins])

    # The plain definition: one vector of statistics for each bin and row.
    slopes = np.einsum("ck,jr->krcj", curves, covariates)
    statistics = np.concatenate(
        [np.broadcast_to(np.eye(5)[:, None], (5, 2000, 5)), slopes[..., scale > 0]], -1
    )
    shares = softmax(statistics @ fit.mode + 0.3 * slopes[..., 0, 1], axis=0)
    centred = statistics - np.einsum("kr,krp->rp", shares, statistics)
    information = np.einsum("kr,krp,krq->pq", shares, centred, centred) + np.diag([0.01] * 5 + [0] * 4)
    score, covariance = centred[bins, range(2000)].sum(axis=0), np.linalg.inv(information)

    np.testing.assert_allclose(fit.masses(covariates), shares, rtol=1e-9)
    assert score @ covariance @ score < 1e-3
    np.testing.assert_allclose(np.diag(fit.factor @ fit.factor.T), np.diag(covariance), rtol=0.02)
