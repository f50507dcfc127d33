"""The generated parts of docs/performance.md. Each function's name is that of its marker."""

from collections.abc import Callable, Iterator, Sequence

from benchmarks.speed import targets as goals
from benchmarks.speed.measuring import disagreement
from benchmarks.speed.plan import FORMULAS, SMALL_COHORTS
from benchmarks.speed.results import PEERS, Results, Unmeasured, number
from benchmarks.speed.sections.phases import PHASES

FITTED = ("epic_like", *SMALL_COHORTS)
LARGEST_ERROR = 4.5
"""In posterior SDs from a simulation's truth. One of 31 terms lies further out once in 5,000 studies."""


def setting(results: Results) -> str:
    run, machine = results.newest, results.newest["machine"]
    versions = [f"{name} {version}" for name, version in machine["versions"].items()]
    versions += {f"smcfcs {results[n]['version']}" for n in results.stored if "smcfcs" in n and n in results}
    devices = {results[f"fit.{name}"]["devices"] for name in FITTED if f"fit.{name}" in results}
    runs = {each["run"]["started"]: each["run"] for each in results.stored.values()}
    options = " --reference DIR" * run["reference"] + " --nhanes FILE" * run["nhanes"]
    return _table(
        ["Setting", "Value"],
        ["Command", f"`python -m benchmarks.speed{options}`"],
        ["Cohorts", "the reference cohorts" if run["reference"] else "simulated stand-ins"],
        ["Markers", "NHANES III" if run["nhanes"] else "a simulated stand-in"],
        ["Machine", "{processor}, {cores} cores, {memory} GB, {system}".format(**machine)],
        ["JAX devices", ", ".join(sorted(devices)) or "not recorded"],
        ["Versions", ", ".join(versions)],
        *(
            [
                "Run",
                f"{started[:10]}, commit {each['commit']}, {each['busy']:.0f}% of the CPU busy beforehand",
            ]
            for started, each in sorted(runs.items())
        ),
    )


def targets(results: Results) -> str:
    """For the terminal, and not the page."""
    return _table(
        ["Work", "Measured", "Target", "Met"], *(each.row(results) for each in goals.targets(results))
    )


def formulas(results: Results) -> str:
    def row(name: str, fit: dict) -> list[str]:
        figures = (fit["first_seconds"], fit["seconds"], fit["seconds"] / fit["plain_seconds"], fit["ess"])
        return [FORMULAS[name], *map(number, figures), _yes(fit["converged"])]

    return _table(
        ["Expensive part of the formula", "First call, s", "Warm, s", "Warm / `hdl`", "ESS", "Converged"],
        *(row(name, fit) for name, fit in results["formulas"].items()),
    )


def sizes(results: Results) -> str:
    def row(label: str, name: str, size: str) -> list[str]:
        fit = results[f"size.{name}"][size]
        return [
            label,
            f"{fit['rows']:,}",
            number(fit["seconds"]),
            number(fit["peak"]),
            _yes(fit["converged"]),
        ]

    return _table(
        ["Fit", "Rows", "Seconds", "Peak memory, GB", "Converged"],
        *(
            _attempt(row, FORMULAS[name], name, size)
            for name in ("spline", "robust")
            for size in ("one", "ten", "fifty")
        ),
    )


def traffic(results: Results) -> str:
    labels = {"set_up": "Set-up and the check of accuracy", "fit": "A whole default fit"}
    return _table(
        ["On `epic_like`", "Calls of compiled code", "Other transfers", "MB sent"],
        *(
            [labels[name], str(counts["dispatches"]), str(counts["transfers"]), number(counts["bytes"] / 1e6)]
            for name, counts in results["traffic"].items()
        ),
    )


def fits(results: Results) -> str:
    def row(label: str, section: str, *path: str) -> list[str]:
        fit = results[section][path[0]] if path else results[section]
        times = [
            number(fit[key]) if key in fit else ""
            for key in ("first_seconds", "seconds", "ess", "first_rate", "rate")
        ]
        return [label, f"{fit['rows']:,}", *times, _yes(fit["converged"])]

    return _table(
        ["Cohort", "Rows", "First call, s", "Warm, s", "ESS", "ESS/s, first", "ESS/s, warm", "Converged"],
        *(_attempt(row, f"`{name}`", f"fit.{name}") for name in FITTED),
        *(_attempt(row, f"`{name}`, numpyro model", f"user_model.{name}") for name in ("age_scale", "wilms")),
        _attempt(row, "Fatty acid study", "rows", "small"),
        _attempt(row, "Fatty acid study, enlarged", "rows", "large"),
    )


def cold(results: Results) -> str:
    labels = {
        "script": "A script that calls `fit`",
        "notebook": "The same after `bcc.enable_cache()`, cache warm",
        "filling": "`bayescc fit`, cache empty",
        "cached": "`bayescc fit`, cache warm",
        "out": "The same with `--out`: checks, figures and a saved fit",
        "lifelines": "A script that calls lifelines",
    }

    def process(label: str, seconds: float, runs: int | str = "", ess: float | None = None) -> list[str]:
        return [label, number(seconds), str(runs), *([number(ess), number(ess / seconds)] if ess else [])]

    def lifelines(label: str) -> list[str]:
        return process(label, results["lifelines.epic_like"]["seconds"])

    found = results["cold"]
    return _table(
        ["On `epic_like`", "Median seconds", "Runs", "ESS", "ESS/s"],
        *(process(label, **found[name]) for name, label in labels.items() if name in found),
        _attempt(lifelines, "The lifelines fit alone, warm"),
    )


def peers(results: Results) -> str:
    def row(label: str, peer: str, cohort: str) -> list[str]:
        rate = results.peer_rate(peer, cohort)
        lead = results.figure(f"fit.{cohort}", "rate") / rate
        return [label, format(rate), format(lead, " x"), results[f"{peer}.{cohort}"]["basis"]]

    return _table(
        ["Cohort and peer", "Its ESS/s, credited for every core", "Ours / its", "Basis"],
        *(
            _attempt(row, f"`{cohort}`, {PEERS[peer]}", peer, cohort)
            for cohort in FITTED
            for peer in results.peers(cohort)
        ),
    )


def comparisons(results: Results) -> Iterator[tuple[str, float]]:
    """Each pair of answers that should agree, and their gap as a share of what is allowed."""
    for cohort in FITTED:
        if f"fit.{cohort}" not in results:
            continue
        ours = results[f"fit.{cohort}"]
        if ours["reference"]:
            yield f"`{cohort}`: the reference posterior", disagreement(ours["posterior"], ours["reference"])
        for name, label in (PEERS | {"user_model": "our fit with a numpyro model"}).items():
            if (section := f"{name}.{cohort}") in results and "posterior" in results[section]:
                yield f"`{cohort}`: {label}", disagreement(results[section]["posterior"], ours["posterior"])
    if "float32" in results:
        both = (results["float32"][name]["posterior"] for name in ("float32", "float64"))
        yield "`epic_like`: our fit in float32", disagreement(*both)
    if "fit.interact" in results:
        yield "340,000 rows: the simulation's truth", results["fit.interact"]["largest_error"] / LARGEST_ERROR


def agreement(results: Results) -> str:
    return _table(
        ["Our posterior against", "Largest gap / allowed", "Agrees"],
        *([label, f"{share:.2f}", _yes(share < 1)] for label, share in comparisons(results)),
    )


def kernels(results: Results) -> str:
    def row(label: str, section: str, *path: str) -> list[str]:
        return [label.format(**results[section]), format(results.figure(section, *path) * 1e6)]

    rows = [
        ("Integrated evaluation, in a compiled loop", "evaluation", "loop", "ours"),
        ("Its floor, in the same loop", "evaluation", "loop", "floor"),
        ("Integrated evaluation, one call under a plain `jax.jit`", "evaluation", "jit", "ours"),
        ("Its floor, called likewise", "evaluation", "jit", "floor"),
        ("Algorithm 3 iteration in NumPy", "iteration", "numpy"),
        ("Algorithm 3 iteration, B = 1", "iteration", "one"),
        ("Algorithm 3 iteration, B = {imputations}, for each data set", "iteration", "many"),
        ("Default iteration on `weibull_bootstrap`, one chain", "chains", "one"),
        ("For each of {chains} chains in one `vmap`", "chains", "vectorised"),
        (
            "For each of {chains} chains as `fit` runs them: {width} to a `vmap`, all cores",
            "chains",
            "default",
        ),
    ]
    absent = dict.fromkeys(section for _, section, *_ in rows if section not in results)
    return _table(
        ["Work", "Microseconds"],
        *(row(*each) for each in rows if each[1] in results),
        *(_attempt(row, section, section) for section in absent),
    )


def interact(results: Results) -> str:
    def lifelines(label: str) -> list[str]:
        return [label, f"{results.figure('lifelines.interact', 'seconds'): s}"]

    fit = results["fit.interact"]
    return _table(
        [f"{fit['rows']:,} rows", "Measured"],
        ["A first fit, with compilation", f"{number(fit['seconds'])} s"],
        ["Smallest bulk ESS", number(fit["ess"])],
        ["Largest R-hat", f"{fit['r_hat']:.3f}"],
        ["Converged", _yes(fit["converged"])],
        ["Peak memory, with the simulation's tables", f"{number(fit['peak'])} GB"],
        _attempt(lifelines, "lifelines, with everyone measured"),
    )


def phases(results: Results) -> str:
    laps = [results["profile"][name] for name in ("cold", "warm")]
    totals = [sum(lap.values()) for lap in laps]

    def cells(phase: str) -> Iterator[str]:
        for lap, total in zip(laps, totals, strict=True):
            yield from (f"{lap[phase]:.3f}", f"{lap[phase] / total:.0%}")

    return _table(
        ["Phase", "Cold, s", "Share", "Warm, s", "Share"],
        *([phase, *cells(phase)] for phase in PHASES),
        ["Total", f"{totals[0]:.3f}", "", f"{totals[1]:.3f}"],
    )


def float32(results: Results) -> str:
    found = results["float32"]
    exact, rounded = found["float64"]["posterior"], found["float32"]["posterior"]
    shift = max(abs(rounded[term]["mean"] - each["mean"]) / each["sd"] for term, each in exact.items())
    return _table(
        ["float32 against float64, on `epic_like`", "Measured"],
        *(
            [
                f"Error in the {kind} log estimate at {found['points']} points: largest; SD",
                f"{error['largest']:.1e}; {error['sd']:.1e}",
            ]
            for kind, error in found["errors"].items()
        ),
        ["Largest shift in a posterior mean, same seed", f"{shift:.1e} posterior SDs"],
        [
            "A warm fit: float32; float64",
            "; ".join(f"{number(found[n]['seconds'])} s" for n in ("float32", "float64")),
        ],
    )


def memory(results: Results) -> str:
    return _table(
        ["After", "Resident, GB", "Peak so far, GB"],
        *(
            [step["label"], f"{step['resident']:.2f}", f"{step['peak']:.2f}"]
            for step in results["memory"]["steps"]
        ),
    )


TABLES = (
    *(setting, formulas, sizes, fits, cold, peers, agreement),
    *(kernels, traffic, interact, phases, float32, memory),
)


def _attempt(row: Callable[..., list[str]], label: str, *arguments: str) -> list[str]:
    try:
        return row(label, *arguments)
    except Unmeasured as reason:
        return [label, f"not measured: {reason}"]


def _table(header: Sequence[str], *rows: Sequence[str]) -> str:
    lines = [header, ["---"] * len(header), *([*row, *[""] * (len(header) - len(row))] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _yes(is_so: bool) -> str:
    return "yes" if is_so else "**no**"
