"""Simulated cohorts, in most of which the paper's model is wrong in one way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

ROWS, FRACTION = 5000, 0.1


@dataclass(frozen=True)
class Scenario:
    """The first term of the formula is the one that is judged."""

    name: str
    terms: str = "z + x + w"
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        return f"Surv(time, event) ~ {self.terms}"

    @property
    def expensive(self) -> list[str]:
        return [name for name in ("z", "y") if name in self.terms]

    def cohort(self, rng: np.random.Generator, rows: int = ROWS) -> pd.DataFrame:
        """Fully measured, with about 7% cases. `z` is expensive, and `y` too where the formula has it."""
        x, w = rng.standard_normal(rows), rng.integers(2, size=rows)
        score = 0.4 * x + 0.3 * (w - 0.5) + 0.9 * rng.standard_normal(rows)
        y = 0.7 * score + 0.7 * rng.standard_normal(rows)
        z, effect, leaving = score, 0.5 * score, np.full(rows, 0.03)
        match self.name:
            case "log-normal":
                z = np.exp(0.6 * score)
                effect = 0.4 * (z - 1.2)
            case "zero-inflated":
                z = np.exp(0.5 * score) * (rng.random(rows) < 1 / (1 + np.exp(-0.3 - 0.5 * x)))
                effect = 0.5 * (z - 0.7)
            case "levelling dose-response":
                z = np.exp(0.6 * score)
                effect = 1.2 * (np.minimum(z, 2) - 1.1)
            case "censoring depends on it":
                leaving = 0.05 * np.exp(0.7 * score + 0.3 * x)
            case "interaction":
                effect = (0.2 + 0.5 * w) * score
            case "two correlated columns":
                y = np.exp(0.4 * y)
                effect = 0.6 * score - 0.5 * (y - 1.1)
        onset = rng.exponential(size=rows) / (0.0065 * np.exp(effect + 0.4 * x + 0.3 * (w - 0.5)))
        end = np.minimum(rng.exponential(size=rows) / leaving, rng.uniform(8, 12, rows))
        table = pd.DataFrame(
            {"time": np.minimum(onset, end), "event": 1 * (onset <= end), "z": z, "x": x, "w": w}
        )
        return table.assign(y=y) if "y" in self.terms else table

    def sample(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        study = self.cohort(rng).assign(subcohort=rng.random(ROWS) < FRACTION)
        expensive = self.expensive
        study[expensive] = study[expensive].where(study["subcohort"] | (study["event"] == 1))
        return study


SCENARIOS = [
    Scenario("normal"),
    Scenario("log-normal"),
    Scenario("zero-inflated"),
    Scenario("levelling dose-response"),
    Scenario("censoring depends on it"),
    Scenario("half below a limit", arguments={"below_limit": {"z": 0.0}}),
    Scenario("interaction", "I(z * w) + z + x + w"),
    Scenario("two correlated columns", "z + y + x + w"),
]
