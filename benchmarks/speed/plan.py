"""What is measured, in what order, and for how long. It imports nothing heavy, so processes start cold."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

Figures = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]
SMALL_COHORTS = ("wilms", "age_scale", "wilms_mixed")
COHORTS = ("epic_like", *SMALL_COHORTS, "weibull_bootstrap")
FORMULAS = {
    "plain": "`hdl`",
    "other": "Another marker, in the same formula",
    "spline": "`cr(hdl, df=4)`",
    "quantiles": "`quantiles(hdl, 4)`",
    "log": '`trig`, with `Regression(log="trig")`',
    "spline_and_three": "The spline, and three more markers",
    "two_logs": "`trig + insulin`, both under log models",
    "three_genotypes": "Three genotypes, as factors",
    "five_genotypes": "Five genotypes, as factors",
    "horseshoe": "19 markers, with `prior=Horseshoe()`",
    "flexible": '`hdl`, with `imputation="flexible"`',
    "robust": "`hdl`, with `robust=True`",
    "spells": "`hdl`, with five rows a person",
    "competing": "`hdl`, with a competing cause",
    "periods": "`hdl:period(48, 96)`",
}
MARKERS_FILE = "nhanes3.csv"


@dataclass(frozen=True)
class Section:
    """One measurement, made in a process of its own.

    Attributes:
        function: As `module:name`, within this package.
        limit: Seconds after which the process is stopped, and the section has failed.
        budget: Seconds that a slow peer may spend on its work.
        one_core: Whether it is pinned to a core, and may run beside others that are.
        needs: The section whose result it reads.
        shares_code: Whether it uses the run's compilation cache. A timed first call must come first.
    """

    name: str
    function: str
    cohort: str = "epic_like"
    limit: float = 120
    budget: float = 0
    one_core: bool = False
    needs: str | None = None
    shares_code: bool = False


def _peer(peer: str, cohort: str, budget: float) -> Section:
    return Section(
        f"{peer}.{cohort}", f"peers.{peer}:measure", cohort, budget + 90, budget, True, f"fit.{cohort}"
    )


STAND_INS = Section("stand_ins", "simulated:write_stand_ins")

SECTIONS = (
    Section("fit.epic_like", "sections.fits:warm", shares_code=True),
    *(Section(f"fit.{name}", "sections.fits:warm", name) for name in SMALL_COHORTS),
    Section("lifelines.epic_like", "sections.fits:beside_lifelines", shares_code=True),
    Section("cold", "sections.cold:measure", limit=300),
    Section("formulas", "sections.formulas:by_formula", limit=900),
    *(Section(f"size.{name}", "sections.formulas:by_size", limit=300) for name in ("spline", "robust")),
    Section("traffic", "sections.formulas:traffic", shares_code=True),
    Section("evaluation", "sections.kernels:evaluation", shares_code=True),
    Section("iteration", "sections.kernels:iteration", shares_code=True),
    Section("chains", "sections.kernels:many_chains", "weibull_bootstrap"),
    # Longest first, so that the cores finish together.
    _peer("algorithm_3", "epic_like", 270),
    _peer("latent_nuts", "epic_like", 130),
    _peer("smcfcs", "epic_like", 22),
    *(_peer("latent_nuts", name, 12) for name in SMALL_COHORTS),
    *(_peer("smcfcs", name, 10) for name in ("wilms", "wilms_mixed")),
    _peer("algorithm_3", "age_scale", 6),
    Section("rows", "sections.fits:more_rows", limit=300),
    Section("fit.interact", "sections.fits:interact", limit=600),
    Section("lifelines.interact", "peers.full_cohort:interact", limit=300, budget=15, needs="fit.interact"),
    # No target rests on the rest, so a run that is short of time loses least by losing them.
    Section("profile", "sections.phases:measure"),
    Section("float32", "sections.precision:measure", shares_code=True),
    Section("memory", "sections.memory:measure", limit=300, shares_code=True),
    *(Section(f"user_model.{name}", "sections.fits:user_model", name) for name in ("age_scale", "wilms")),
)


def selected(patterns: Sequence[str]) -> list[Section]:
    """The sections that match a pattern, whole or on either side of the dot, and those that they need."""
    names: set[str | None] = set()
    for pattern in patterns:
        found = [s for s in SECTIONS if any(fnmatch(part, pattern) for part in (s.name, *s.name.split(".")))]
        if not found:
            raise ValueError(
                f"No section matches {pattern!r}. They are {', '.join(s.name for s in SECTIONS)}."
            )
        names |= {name for section in found for name in (section.name, section.needs)}
    return [section for section in SECTIONS if section.name in names]


class Skipped(Exception):
    """A section cannot run here. The message says what would let it."""


@dataclass(frozen=True)
class Job:
    """A section as its process sees it.

    Attributes:
        cohorts: The folder of NAME.csv and NAME.json.
        work: The folder of results.
        quick: Whether to do the least that exercises the code.
    """

    section: Section
    cohorts: Path
    work: Path
    quick: bool

    @property
    def budget(self) -> float:
        return min(self.section.budget, 5) if self.quick else self.section.budget

    @property
    def file(self) -> Path:
        return self.cohorts / f"{self.section.cohort}.csv"

    @property
    def markers(self) -> Path:
        """NHANES III, if the run was given it."""
        return self.work / MARKERS_FILE

    @property
    def call(self) -> Figures:
        """The cohort's formula, roles and prior, and its reference posterior if it has one."""
        return json.loads(self.file.with_suffix(".json").read_text())

    @property
    def needed(self) -> Figures:
        result = json.loads((self.work / f"{self.section.needs}.json").read_text())
        if "figures" not in result:
            raise Skipped(f"it needs {self.section.needs}, which has no result")
        return result["figures"]

    def repeats(self, count: int) -> int:
        return 1 if self.quick else count
