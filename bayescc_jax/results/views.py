"""What a check can draw, as plain numbers that describe no individual."""

from typing import NamedTuple


class Curve(NamedTuple):
    """Summaries of bins, which lie within about `reach` of zero if the model is right."""

    name: str
    x: list[float]
    y: list[float]
    reach: list[float]


class View(NamedTuple):
    """One plot of a check. Its curves come in order of concern. With no `xlabel`, each is one named point."""

    xlabel: str
    ylabel: str
    curves: list[Curve]
