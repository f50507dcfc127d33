"""Stored results, and arithmetic that keeps track of bounds and never mixes two runs."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.speed.plan import SECTIONS, Figures

AT_LEAST, AT_MOST = "at least", "at most"
PEERS = {"algorithm_3": "NumPy Algorithm 3", "latent_nuts": "latent NUTS", "smcfcs": "smcfcs"}
_OPPOSITE = {AT_LEAST: AT_MOST, AT_MOST: AT_LEAST}


class Unmeasured(Exception):
    """A figure cannot be given. The message says why."""


@dataclass(frozen=True)
class Figure:
    """A number from one run.

    Attributes:
        marks: Whether it is a bound, extrapolated or rough.
    """

    value: float
    run: str
    marks: frozenset[str] = frozenset()

    def __truediv__(self, other: "Figure") -> "Figure":
        if self.run != other.run:
            raise Unmeasured("its figures come from different runs")
        marks = self.marks | {_OPPOSITE.get(mark, mark) for mark in other.marks}
        return Figure(self.value / other.value, self.run, marks)

    def __mul__(self, factor: float) -> "Figure":
        return replace(self, value=self.value * factor)

    def __format__(self, unit: str) -> str:
        bounds, remarks = sorted(self.marks & {*_OPPOSITE}), ", ".join(sorted(self.marks - {*_OPPOSITE}))
        return " ".join([*bounds, number(self.value) + unit]) + (f" ({remarks})" if remarks else "")


@dataclass(frozen=True)
class Results:
    """Each section's latest result, if it has the newest one's machine and cohorts."""

    stored: dict[str, Figures]

    @classmethod
    def load(cls, work: Path) -> "Results":
        files = {section.name: work / f"{section.name}.json" for section in SECTIONS}
        found = cls({name: json.loads(file.read_text()) for name, file in files.items() if file.exists()})
        return cls(
            {
                name: result
                for name, result in found.stored.items()
                if all(result["run"][key] == found.newest[key] for key in ("machine", "reference", "nhanes"))
            }
        )

    @property
    def newest(self) -> Figures:
        return max((result["run"] for result in self.stored.values()), key=lambda run: run["started"])

    def __contains__(self, section: str) -> bool:
        return "figures" in self.stored.get(section, {})

    def __getitem__(self, section: str) -> Figures:
        if section in self:
            return self.stored[section]["figures"]
        result = self.stored.get(section, {})
        reasons = [f"{kind}: {result[kind]}" for kind in ("skipped", "failed") if kind in result]
        raise Unmeasured(f"`{section}` {reasons[0] if reasons else 'was not run'}")

    def figure(self, section: str, *path: str) -> Figure:
        value: Any = self[section]
        for key in path:
            value = value[key]
        if not 0 < value < math.inf:
            raise Unmeasured(f"`{section}` gave {value}")
        marks = frozenset({self[section].get("mark", "")} - {""})
        return Figure(value, self.stored[section]["run"]["started"], marks)

    def peers(self, cohort: str) -> list[str]:
        """Those that can fit it, whether or not they ran."""
        return [peer for peer in PEERS if any(section.name == f"{peer}.{cohort}" for section in SECTIONS)]

    def peer_rate(self, peer: str, cohort: str) -> Figure:
        """As if a copy of the peer ran on every core, with no loss."""
        return self.figure(f"{peer}.{cohort}", "rate") * self.newest["machine"]["cores"]


def number(value: float) -> str:
    """Three significant figures."""
    if not 1e-4 <= abs(value) < math.inf:
        return f"{value:.2g}"
    places = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, places):,.{max(places, 0)}f}"
