from dataclasses import replace

import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference.setup import FIRST_ORDER, QUADRATURE_TOLERANCE, quadrature_error
from bayescc_jax.runtime.grid import Grid, stack
from tests.studies import FORMULA


def test_the_quadrature_error_is_what_doubling_the_order_changes(study, x64):
    coarse = bcc.Model(FORMULA, study)._problem.integrated(FIRST_ORDER)
    fine, noise = replace(coarse, order=2 * FIRST_ORDER), coarse._noise_shapes()
    near, far = np.zeros((2, coarse.location.size))
    far[0] = 6 / coarse.factor[0, 0]  # A log hazard ratio of six for each standard deviation.
    errors = [quadrature_error(Grid(), stack([coarse]), each[None, None]).item() for each in (near, far)]
    assert errors[0] < QUADRATURE_TOLERANCE < errors[1]
    # Horner's rule at order 32 rounds by about 1e-7 here, and differently in each compiled program.
    assert errors[1] == pytest.approx(abs(fine(far, noise) - coarse(far, noise)).item(), abs=1e-6)
