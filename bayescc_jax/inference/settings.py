"""The user's choices about sampling, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from bayescc_jax.errors import DataError, whole_number


@dataclass(frozen=True)
class PseudoMarginal:
    """The paper's samplers, on the "imputed" estimator with a random walk.

    They stick on most real cohorts, and say so. Use them to study the method; the default sampler
    reaches the same posterior far sooner. It runs too, and the fit is not converged unless the two agree.

    Args:
        B: Completed cohorts in each estimate.
        rho: The correlation between successive imputations. Zero, with `rho_gamma`, is Algorithm 1.
        rho_gamma: That between successive parameters of the imputation model. Zero is Algorithm 2,
            and both positive Algorithm 3.
        thin: Iterations for each draw kept.

    Example:
        >>> algorithm_3 = PseudoMarginal(rho=0.995, rho_gamma=0.995)
    """

    B: int = 1
    rho: float = 0.0
    rho_gamma: float = 0.0
    thin: int = 1

    def __post_init__(self) -> None:
        for name in ("B", "thin"):
            whole_number(f"PseudoMarginal's {name}", getattr(self, name), 1)
        for name in ("rho", "rho_gamma"):
            if not isinstance(value := getattr(self, name), Real) or not -1 < float(value) < 1:
                raise DataError(f"PseudoMarginal's {name} must lie strictly between -1 and 1, not {value!r}.")


SamplerArgument = Literal["auto", "nuts"] | PseudoMarginal


@dataclass(frozen=True)
class Settings:
    """The sampling arguments of `fit`."""

    sampler: SamplerArgument
    chains: int
    draws: int
    warmup: int | None
    seed: int
    float32: bool

    @classmethod
    def checked(
        cls, sampler: Any, chains: Any, draws: Any, warmup: Any, seed: Any, precision: Any
    ) -> "Settings":
        if sampler not in ("auto", "nuts") and type(sampler) is not PseudoMarginal:
            raise DataError(f"sampler must be 'auto', 'nuts' or a PseudoMarginal(...), not {sampler!r}.")
        if precision not in ("float64", "float32"):
            raise DataError(f"precision must be 'float64' or 'float32', not {precision!r}.")
        return cls(
            sampler,
            whole_number("chains", chains, 1),
            whole_number("draws", draws, 1),
            None if warmup is None else whole_number("warmup", warmup, 0),
            whole_number("seed", seed, 0),
            precision == "float32",
        )

    @property
    def imputations(self) -> int:
        """Completed cohorts in each estimate."""
        return getattr(self.sampler, "B", 1)
