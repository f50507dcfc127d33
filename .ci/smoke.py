"""Touch every direct dependency once. CI runs this with the lowest version of each that is declared."""

import tempfile
import warnings
from pathlib import Path

import arviz
import blackjax
import lifelines
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pyreadstat
from survival import datasets

import bayescc_jax as bcc

matplotlib.use("Agg")
warnings.simplefilter("error", bcc.ConvergenceWarning)
FORMULA = "Surv(time, event) ~ biomarker + bs(age, df=3)"


def normal_model(data):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", len(data["age"])):
        numpyro.sample("biomarker", dist.Normal(mean, 1))


cohort = bcc.simulate_cohort(1500, seed=1)
study = bcc.sample_case_cohort(cohort, "biomarker", fraction=0.3)[
    ["time", "event", "biomarker", "age", "subcohort"]
]
expected = bcc.weighted_cox(FORMULA, study, subcohort="subcohort")

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    study.to_excel(folder / "study.xlsx", index=False)
    study.to_parquet(folder / "study.parquet")
    study.to_stata(folder / "study.dta", write_index=False)
    pyreadstat.write_sav(study, str(folder / "study.sav"))
    for path in sorted(folder.iterdir()):
        np.testing.assert_allclose(bcc.weighted_cox(FORMULA, path, subcohort="subcohort").coef, expected.coef)

    bcc.runtime.traces.folder = folder / "traces"
    fit = bcc.fit(FORMULA, study, subcohort="subcohort", prior=dist.Normal(0, 2))
    assert abs(fit.beta[..., 0].mean() - np.asarray(expected.coef)[0]) < 2 * fit.beta[..., 0].std()
    fit.save(folder / "fit.nc")
    np.testing.assert_array_equal(bcc.load(folder / "fit.nc").beta, fit.beta)
    fit.plot_forest().figure.savefig(folder / "forest.png")

assert len(arviz.summary(fit.to_arviz())) >= len(fit.terms)
assert "biomarker" in repr(fit) + repr(fit.check_prior())
assert bcc.Model(FORMULA, study, imputation=normal_model).terms == fit.terms
assert blackjax.nuts(lambda x: -x @ x, 0.5, np.ones(1)).init(np.zeros(1)).logdensity == 0
assert len(datasets.load_nwtco())
peer = lifelines.CoxPHFitter().fit(cohort[["time", "event", "biomarker"]], "time", "event").params_
ours = bcc.weighted_cox("Surv(time, event) ~ biomarker", cohort, method="full-cohort").coef
np.testing.assert_allclose(ours, peer, atol=1e-3)
print("The smoke test passed.")
