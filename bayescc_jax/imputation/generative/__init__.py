"""Any generative numpyro model as an imputation model.

`sites` runs the user's function and sorts its sample sites into parameters and per-row values.
`conversion` turns each per-row distribution into one of the `laws`, which integrate it in `stretches`
between cuts and limits. `program` compiles the whole into stages that need numpyro's handlers no more.
`transport` maps Gaussian noise to the parameters, `checks` refuses what would give a wrong answer, and
`model` joins them.
"""

from bayescc_jax.imputation.generative.binding import Generative

__all__ = ["Generative"]
