"""The robust estimate beside its rivals: on real cohorts sampled again, and in simulations.

    python -m benchmarks.real_cohorts given posterior held-out simulations default smcfcs --data DIR

DIR holds `real/` and `data/`. `posterior` adds the default fit to `given`, and `default` to `simulations`.
The tables are in docs/validation.md.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayescc_jax as bcc
from benchmarks import replicates
from benchmarks.real_cohorts import methods, questions, report, scenarios
from benchmarks.replicates import Chunk

SAMPLES = 24
_LARGE_COHORT = 500_000
_FOR_SMCFCS = ("triglyceride", "dha", "histology")  # The smallest of those with no late entry.


def on_question(
    question: questions.Question, rivals: dict[str, methods.Method], seeds: range
) -> pd.DataFrame:
    call = methods.Call(question.formula, question.expensive, question.auxiliary)
    truth, se = methods.whole_cohort(question.formula, question.cohort)
    rows = _estimates(question.sample, call, rivals, seeds)
    return rows.assign(name=question.name, error=(rows["estimate"] - truth) / se)


def on_scenario(
    scenario: scenarios.Scenario, rivals: dict[str, methods.Method], seeds: range
) -> pd.DataFrame:
    call = methods.Call(scenario.formula, scenario.expensive, [], scenario.arguments)
    return _estimates(scenario.sample, call, rivals, seeds).assign(name=scenario.name)


def large_cohort(scenario: scenarios.Scenario, _: range) -> pd.DataFrame:
    cohort = scenario.cohort(np.random.default_rng(10**6), _LARGE_COHORT)
    truth = methods.whole_cohort(scenario.formula, cohort)[0]
    return pd.DataFrame({"name": [scenario.name], "method": "truth", "estimate": truth})


def _estimates(
    sample: Callable[[int], pd.DataFrame], call: methods.Call, rivals: dict[str, methods.Method], seeds: range
) -> pd.DataFrame:
    rows = [
        {"replicate": seed, "method": name, **method(call, study, seed)}
        for seed in seeds
        for study in [sample(seed)]
        for name, method in rivals.items()
    ]
    return pd.DataFrame(rows)


def chunks_of(part: str, data: Path, samples: int, cohorts: int, pairs: int) -> list[Chunk]:
    weighted = {name: partial(methods.weighted, name) for name in ("lin-ying", "calibrated")}
    quick = partial(methods.pooled, pairs)
    if part in ("simulations", "default"):
        chosen = scenarios.SCENARIOS if part == "simulations" else scenarios.SCENARIOS[:1]
        rivals = {"default": partial(methods.fitted, False)}
        if part == "simulations":
            rivals = {"robust": quick, "lin-ying": weighted["lin-ying"]}
        truths = [Chunk(f"truth-{k}", range(1), partial(large_cohort, s)) for k, s in enumerate(chosen)]
        return truths + [
            Chunk(f"{part}-{k}", seeds, partial(on_scenario, scenario, rivals))
            for seeds in replicates.split(cohorts, 50)
            for k, scenario in enumerate(chosen)
        ]
    if part == "smcfcs":
        asked = [q for q in questions.given(data) if q.name in _FOR_SMCFCS]
        return [
            Chunk(f"smcfcs-{q.name}", seeds, partial(on_question, q, {"smcfcs": methods.smcfcs}))
            for seeds in replicates.split(min(samples, 4), 1)
            for q in asked
        ]
    if part == "posterior":
        rivals = {"default": partial(methods.fitted, False)}
        return [
            Chunk(f"{part}-{k}", range(samples), partial(on_question, q, rivals))
            for k, q in enumerate(questions.given(data))
        ]
    asked = {"given": questions.given, "tuning": questions.tuning, "held-out": questions.held_out}[part](data)
    rivals = {"robust": partial(methods.fitted, True) if part == "given" else quick, **weighted}
    return [
        Chunk(f"{part}-{k}", range(samples), partial(on_question, q, rivals)) for k, q in enumerate(asked)
    ]


def main() -> None:
    parser = replicates.parser_for(__doc__, replicates=200)
    parts = ["given", "posterior", "tuning", "held-out", "simulations", "default", "smcfcs"]
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--pairs", type=int, default=24, help="of completed cohorts, outside `given`")
    arguments = parser.parse_args()
    sizes = (2, 2) if arguments.quick else (SAMPLES, arguments.replicates)
    with replicates.work_folder(arguments, "real_cohorts") as folder:
        warnings.simplefilter("ignore", bcc.DataWarning)
        found = {}
        for part in arguments.parts:
            chunks = chunks_of(part, arguments.data, *sizes, arguments.pairs)
            replicates.compute(folder, [] if arguments.report else chunks, part)
            found[part] = replicates.stored(folder, chunks)
        report.print_all(found)


if __name__ == "__main__":
    main()
