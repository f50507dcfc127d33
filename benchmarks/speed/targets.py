"""The project's targets for speed and memory, and whether a run meets them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from benchmarks.speed.plan import FORMULAS, SMALL_COHORTS
from benchmarks.speed.results import AT_LEAST, AT_MOST, PEERS, Figure, Results, Unmeasured

_ESS = 1000
_TIMES_PLAIN = {
    **dict.fromkeys(("spline", "log", "spline_and_three", "flexible", "robust"), 4),
    **{
        "two_logs": 8,
        "three_genotypes": 8,
        "five_genotypes": 20,
        "horseshoe": 12,
        "spells": 2,
        "competing": 3,
    },
}


@dataclass(frozen=True)
class Target:
    """A figure that should be `AT_LEAST` or `AT_MOST` a limit.

    Attributes:
        fits: Sections whose fits must have converged for the figure to count.
    """

    work: str
    measure: Callable[[], Figure]
    direction: str
    limit: float
    fits: tuple[str, ...] = ()
    unit: str = " x"

    def row(self, results: Results) -> list[str]:
        goal = f"{self.direction} {self.limit:,g}{self.unit}"
        try:
            figure = self.measure()
        except Unmeasured as reason:
            return [self.work, f"not measured: {reason}", goal, "unknown"]
        verdict = self._verdict(figure)
        if not all(_converged(results[section]) for section in self.fits):
            verdict = "**no**: not converged"
        return [self.work, format(figure, self.unit), goal, verdict]

    def _verdict(self, figure: Figure) -> str:
        is_met = figure.value >= self.limit if self.direction == AT_LEAST else figure.value <= self.limit
        # A bound decides only if the truth lies on its far side from the limit.
        if any((bound == self.direction) != is_met for bound in figure.marks & {AT_LEAST, AT_MOST}):
            return "unknown"
        return "yes" if is_met else "**no**"


def targets(results: Results) -> list[Target]:
    figure, epic, interact = results.figure, "fit.epic_like", "fit.interact"
    yardstick = "lifelines.epic_like"

    def ratio(section: str, above: str, below: str, *within: str) -> Callable[[], Figure]:
        return lambda: figure(section, *within, above) / figure(section, *within, below)

    def to_ess(section: str, *path: str) -> Figure:
        """The whole default fit, even if it overshoots; scaled up if it falls short."""
        seconds, shortfall = figure(section, *path, "seconds"), _ESS / figure(section, *path, "ess").value
        return seconds if shortfall <= 1 else replace(seconds * shortfall, marks=frozenset({"extrapolated"}))

    def cold(name: str) -> Figure:
        if "lifelines" not in results["cold"]:
            raise Unmeasured("run `pip install lifelines`")
        return to_ess("cold", name) / figure("cold", "lifelines", "seconds")

    def against(peer: str, cohort: str) -> Figure:
        return figure(f"fit.{cohort}", "rate") / results.peer_rate(peer, cohort)

    def against_best(cohort: str) -> Figure:
        ran = [peer for peer in results.peers(cohort) if f"{peer}.{cohort}" in results]
        best = min((against(peer, cohort) for peer in ran or results.peers(cohort)), key=lambda x: x.value)
        # A peer that did not run might have been the best.
        return best if ran == results.peers(cohort) else replace(best, marks=best.marks | {AT_MOST})

    def growth(name: str) -> list[Target]:
        section, label = f"size.{name}", FORMULAS[name]

        def tenfold() -> Figure:
            return figure(section, "ten", "seconds") / figure(section, "one", "seconds")

        peak = partial(figure, section, "fifty", "peak")
        return [
            Target(f"{label}: ten times the rows / the original", tenfold, AT_MOST, 12, (section,)),
            Target(f"{label}: peak memory at fifty times the rows", peak, AT_MOST, 3, (section,), " GB"),
        ]

    def formula(name: str, above: str, below: str) -> Figure:
        if name not in results["formulas"] or not results["formulas"][name]["converged"]:
            raise Unmeasured("it was not run, or did not converge")
        return ratio("formulas", above, below, name)()

    return [
        *(
            Target(
                f"{FORMULAS[name]} / `hdl`", partial(formula, name, "seconds", "plain_seconds"), AT_MOST, most
            )
            for name, most in _TIMES_PLAIN.items()
        ),
        Target(
            "Another marker's first fit / a repeat",
            partial(formula, "other", "first_seconds", "seconds"),
            AT_MOST,
            1.4,
        ),
        *growth("spline"),
        *growth("robust"),
        Target(
            "`epic_like`, warm: a default fit, which passes ESS 1,000 / a lifelines fit",
            lambda: to_ess(yardstick, "default") / figure(yardstick, "seconds"),
            AT_MOST,
            1,
            (yardstick,),
        ),
        Target(
            "A default fit in a cold process / a cold lifelines process", partial(cold, "script"), AT_MOST, 4
        ),
        Target("The same from the command line, its cache warm", partial(cold, "cached"), AT_MOST, 2),
        Target("The same from a script with `enable_cache`", partial(cold, "notebook"), AT_MOST, 2),
        Target(
            "The command line with `--out` / without",
            lambda: figure("cold", "out", "seconds") / figure("cold", "cached", "seconds"),
            AT_MOST,
            1.5,
        ),
        Target(
            "`epic_like`: ESS a second / one chain of NumPy Algorithm 3, as the paper runs it",
            lambda: figure(epic, "rate") / figure("algorithm_3.epic_like", "rate"),
            AT_LEAST,
            2000,
            (epic,),
        ),
        *(
            Target(
                f"`epic_like`: ESS a second / {PEERS[peer]} on every core",
                partial(against, peer, "epic_like"),
                AT_LEAST,
                limit,
                (epic,),
            )
            for peer, limit in (("algorithm_3", 10_000), ("latent_nuts", 500), ("smcfcs", 10_000))
        ),
        *(
            Target(
                f"`{cohort}`: ESS a second / the best peer on every core",
                partial(against_best, cohort),
                AT_LEAST,
                20,
                (f"fit.{cohort}",),
            )
            for cohort in SMALL_COHORTS
        ),
        Target(
            "One integrated evaluation / its floor", ratio("evaluation", "ours", "floor", "loop"), AT_MOST, 2
        ),
        Target(
            "One iteration of Algorithm 3: NumPy's / ours", ratio("iteration", "numpy", "one"), AT_LEAST, 10
        ),
        Target("Cost of an imputed data set: B = 64 / B = 1", ratio("iteration", "many", "one"), AT_MOST, 1),
        Target("Cost of a chain: 256 vectorised / one", ratio("chains", "vectorised", "one"), AT_MOST, 1),
        Target(
            "Time for an effective draw: ten times the rows / the original",
            lambda: figure("rows", "small", "rate") / figure("rows", "large", "rate"),
            AT_MOST,
            12,
            ("rows",),
        ),
        Target(
            "340,000 rows: a first fit, which must converge / a lifelines fit",
            lambda: figure(interact, "seconds") / figure("lifelines.interact", "seconds"),
            AT_MOST,
            3,
            (interact,),
        ),
        Target("340,000 rows: peak memory", partial(figure, interact, "peak"), AT_MOST, 3, unit=" GB"),
        Target("`epic_like`: peak memory", partial(figure, epic, "peak"), AT_MOST, 1.5, unit=" GB"),
    ]


def _converged(figures: dict) -> bool:
    """Of a fit, or of a section that holds several."""
    return figures["converged"] if "converged" in figures else all(map(_converged, figures.values()))
