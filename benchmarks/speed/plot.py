"""Effective draws a second, ours and the peers', on a logarithmic axis."""

from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import StrMethodFormatter

from bayescc_jax.results.plots.style import COLOURS, GREY
from benchmarks.speed.results import PEERS, Figure, Results, Unmeasured
from benchmarks.speed.tables import FITTED


def draw(results: Results, file: Path) -> None:
    panels = {cohort: rates for cohort in FITTED if (rates := _rates(results, cohort))}
    if not panels:
        raise Unmeasured("no fit was timed")
    heights = [len(rates) + 0.4 for rates in panels.values()]
    canvas = Canvas(figsize=(8, 0.7 + 0.3 * (sum(heights) + len(panels))), layout="constrained")
    axes = canvas.subplots(len(panels), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    values = [rate.value for rates in panels.values() for rate in rates.values()]
    for ax, (cohort, rates) in zip(axes, panels.items(), strict=True):
        for row, (label, rate) in enumerate(rates.items()):
            colour = GREY if label in PEERS.values() else COLOURS[0]
            ax.plot(rate.value, row, "o", color=colour, markerfacecolor="white" if rate.marks else colour)
            ax.annotate(
                format(rate), (rate.value, row), (7, 0), textcoords="offset points", va="center", size=9
            )
        ax.set_yticks(range(len(rates)), list(rates))
        ax.set(xscale="log", xlim=(min(values) / 3, max(values) * 10), ylim=(len(rates) - 0.3, -0.7))
        ax.set_title(cohort, loc="left", size=10, weight="bold")
        ax.grid(axis="x", color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(which="minor", bottom=False)
    axes[-1].xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes[-1].set_xlabel("Effective draws a second for the slowest term, on all cores")
    file.parent.mkdir(exist_ok=True)
    canvas.savefig(file, dpi=130)


def _rates(results: Results, cohort: str) -> dict[str, Figure]:
    """Ours, and those of the peers that were timed in the same run."""
    rates = {}
    with suppress(Unmeasured):
        rates["bayescc-jax, warm"] = ours = results.figure(f"fit.{cohort}", "rate")
        rates["bayescc-jax, first call"] = results.figure(f"fit.{cohort}", "first_rate")
        for peer in results.peers(cohort):
            with suppress(Unmeasured):
                if (rate := results.peer_rate(peer, cohort)).run == ours.run:
                    rates[PEERS[peer]] = rate
    return rates
