"""Case-cohort samples from a real cohort that was measured in full, each judged by the full cohort's answer.

Run `python -m benchmarks.wilms_resampling nwtsco.csv` for the table in docs/validation.md. The file holds
3,915 children of the National Wilms Tumor Study, with the columns `trel`, `relaps`, `histol`, `instit`,
`stage` and `age`.
"""

from functools import partial
from pathlib import Path

import pandas as pd

import bayescc_jax as bcc
from bayescc_jax.study.study import prepare
from bayescc_jax.weighted import METHODS, estimate
from benchmarks import replicates as mc

FORMULA = "Surv(trel, relaps) ~ histol + C(stage) + age"
EXPENSIVE, AUXILIARY, SUBCOHORT = "histol", "instit", 600
BAYES = "bayes"
CLASSICAL = (*(method.name for method in METHODS if method.needs_subcohort), "npmle")
# Without strata these two repeat other methods, so they are post-stratified on the auxiliary.
STRATIFIED = ("borgan-i", "borgan-ii")


def estimates(cohort: pd.DataFrame, replicates: range) -> pd.DataFrame:
    samples = [
        bcc.sample_case_cohort(cohort, EXPENSIVE, size=SUBCOHORT, event="relaps", seed=replicate)
        for replicate in replicates
    ]
    fits = bcc.fit_many(
        FORMULA, samples, auxiliary=[AUXILIARY], draws=500, seed=replicates.start, progress=False
    )
    bayes = mc.posterior(fits.summary())
    rows = []
    for replicate, sample in zip(replicates, samples, strict=True):
        study = prepare(FORMULA, sample, auxiliary=[AUXILIARY], subcohort="subcohort")
        for method in CLASSICAL:
            strata = sample[AUXILIARY].to_numpy() if method in STRATIFIED else None
            fit = estimate(study.cohort, study.subcohort, method, ties="breslow", sampling_stratum=strata)
            rows += [
                {"replicate": replicate, "method": method, "term": term, **mc.wald(fit, index)}
                for index, term in enumerate(study.cohort.terms)
            ]
    return pd.concat(
        [bayes.assign(replicate=bayes["cohort"] + replicates.start, method=BAYES), pd.DataFrame(rows)]
    )


def report(results: pd.DataFrame, full: pd.DataFrame) -> None:
    mc.print_table(
        ["full cohort", *(f"`{term}`" for term in full.index)],
        [[name, *(f"{value:.3f}" for value in full[name])] for name in ("coef", "se")],
    )
    errors = (
        results.assign(error=results["estimate"] - results["term"].map(full["coef"]))
        .pivot(index=["method", "replicate"], columns="term", values="error")
        .loc[:, full.index]
    )
    overall = ((errors / full["se"]) ** 2).mean(axis=1)
    unconverged = (~results[results["term"] == EXPENSIVE].set_index("method")["converged"]).groupby("method")
    print(f"Errors against the full cohort, over {results['replicate'].nunique()} samples.\n")
    lines = [
        [
            f"`{method}`",
            f"{mc.mean(errors.loc[method, EXPENSIVE]):.3f}",
            f"{mc.root_mean_square(errors.loc[method, EXPENSIVE]):.3f}",
            *(f"{mc.root_mean_square(errors.loc[method, term]).value:.3f}" for term in full.index[1:]),
            f"{mc.root_mean_square(overall[method] ** 0.5):.2f}",
            unconverged.sum()[method],
        ]
        for method in overall.groupby("method").mean().sort_values().index
    ]
    header = [f"`{EXPENSIVE}` bias", *(f"`{term}` RMSE" for term in full.index)]
    mc.print_table(["method", *header, "all terms, in SEs", "unconverged"], lines)


def main() -> None:
    parser = mc.parser_for(__doc__, replicates=200)
    parser.add_argument("file", type=Path, help="nwtsco.csv")
    arguments = parser.parse_args()
    cohort = pd.read_csv(arguments.file, usecols=["trel", "relaps", EXPENSIVE, AUXILIARY, "stage", "age"])
    parts = mc.split(2 if arguments.quick else arguments.replicates, 20)
    chunks = [mc.Chunk("samples", part, partial(estimates, cohort)) for part in parts]
    full = bcc.weighted_cox(FORMULA, cohort, method="full-cohort", ties="breslow").summary()
    with mc.work_folder(arguments, "wilms_resampling") as folder:
        mc.compute(folder, [] if arguments.report else chunks, "Wilms samples")
        report(mc.stored(folder, chunks), full)


if __name__ == "__main__":
    main()
