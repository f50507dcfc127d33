"""What cannot be supported is a DataError that names the site."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

from bayescc_jax.cohort.measurements import Column
from bayescc_jax.errors import DataError

ROWS = 20
ZERO = np.zeros(ROWS)
CRP = np.where(np.arange(ROWS) < 12, np.linspace(-0.5, 3, ROWS), np.nan)
CENTRE = np.arange(ROWS) % 3 + 1
NORMAL = dist.Normal(ZERO, 1.0, validate_args=False)


def latent_scale(data):
    sample("crp", dist.Normal(0, sample("noise", dist.LogNormal(ZERO))))


def with_factor(data):
    numpyro.factor("penalty", -sample("crp", NORMAL).sum())


def scaled(data):
    with numpyro.handlers.scale(scale=2.0):
        sample("crp", NORMAL)


class Tilted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + value - 0.5


def branching(data):
    sample("crp", dist.Normal(ZERO, 1 if sample("a", dist.Normal()) > 0 else 2))


def unidentified(data):
    sample("unused", dist.ImproperUniform(dist.constraints.real, (), ()))
    sample("crp", NORMAL)


def one_based(data):
    sample("crp", dist.Normal(sample("level", dist.Normal(np.zeros(3)))[data["centre"]]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda data: None, "no site named 'crp'"),
        (lambda data: sample("cpr", NORMAL), "no site named 'crp'.*'cpr' a misspelling"),
        (lambda data: sample("crp", dist.Normal()), r"'crp' has shape \(\), but needs \(20,\)"),
        (lambda data: sample("crp", dist.Normal(ZERO[:, None])), r"'crp' has shape \(20, 1\)"),
        (lambda data: sample("crp", dist.Normal(ZERO[:12])), r"'crp' has shape \(12,\)"),
        (
            lambda data: sample("crp", dist.LogNormal(ZERO)),
            "'crp'.* 3 rows, at positions 0, 1, 2.*outside its support",
        ),
        (lambda data: sample("crp", dist.Poisson(ZERO + 1)), "'crp'.*12 rows.*whole numbers"),
        (lambda data: sample("crp", dist.GaussianRandomWalk(1.0, ROWS)), "'crp'.*rows depend on each other"),
        (
            lambda data: sample("crp", dist.MultivariateNormal(ZERO, np.eye(ROWS))),
            "'crp'.*depend on each other",
        ),
        (lambda data: sample("crp", dist.VonMises(ZERO, 1.0)), "'crp' has a VonMises"),
        (lambda data: sample("crp", NORMAL, obs=CRP), "'crp' is given obs="),
        (lambda data: sample("crp", NORMAL, obs=data["crp"]), r"data\['crp'\], an expensive column"),
        (lambda data: sample("crp", dist.Normal(data["bmi"])), r"data\['bmi'\].*are: centre"),
        (lambda data: numpyro.deterministic("crp", sample("raw", NORMAL)), "'crp' is deterministic"),
        (lambda data: [sample("crp", NORMAL) for _ in range(2)], "'crp' is sampled twice"),
        (lambda data: sample("crp", dist.Normal(ZERO + numpyro.param("a", 0.0))), "'a' is a numpyro.param"),
        (
            lambda data: sample("crp", dist.Normal(ZERO + sample("k", dist.Poisson(1)))),
            "'k' is a discrete parameter",
        ),
        (
            lambda data: sample("crp", dist.Normal(sample("k", dist.Poisson(ZERO + 1)))),
            "'k' is latent in every row",
        ),
        (lambda data: sample("a", dist.Normal()) + undefined, "after its site 'a', with NameError"),
        (
            lambda data: sample("crp", dist.Normal(0, 15.5 - np.arange(ROWS))),
            "'crp' has invalid arguments in 4 rows",
        ),
        (latent_scale, "'noise' has a continuous value for every row"),
        (with_factor, "'penalty'.*depend on each other"),
        (scaled, "'crp' is scaled"),
        (lambda data: sample("crp", NORMAL.mask(CENTRE > 1)), "'crp' is masked"),
        (lambda data: sample("crp", Tilted(ZERO)), "'crp' has a subclass of Normal"),
        (branching, "after its site 'a'.*jnp.where"),
        (unidentified, "'unused' is not pinned down"),
        (one_based, "'crp' uses an index that is out of range"),
    ],
)
def test_an_unsupported_model_is_refused_by_name(bind, model, message):
    with pytest.raises(DataError, match=message):
        bind(model, {"crp": CRP}, centre=CENTRE)


@pytest.mark.parametrize("mix", [lambda z: z - z.mean(), lambda z: jnp.roll(z, 1), lambda z: z / z.max()])
def test_a_site_that_reads_other_rows_values_is_refused(bind, mix):
    def model(data):
        sample("second", dist.Normal(mix(sample("crp", NORMAL))))

    with pytest.raises(DataError, match=r"'second'.*rows depend on each other"):
        bind(model, {"crp": CRP, "second": CRP})


def test_a_site_with_more_categories_than_its_column_is_refused(bind):
    columns = (Column("kind", (0.0, 1.0), ("AA", "AG")),)
    with pytest.raises(DataError, match=r"'kind'.*not among the levels.*AA, AG"):
        bind(
            lambda data: sample("kind", dist.Categorical(logits=np.zeros((ROWS, 3)))),
            {"kind": CRP > 0},
            (),
            columns,
        )
