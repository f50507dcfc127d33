"""Laws made of other laws."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from bayescc_jax.imputation.base import Mixture
from bayescc_jax.imputation.generative.laws import Knowledge, Measured, Need, SiteLaw, Support, choose


class Product(SiteLaw):
    """Independent columns, each with a law of its own."""

    parts: tuple[SiteLaw, ...]

    @property
    def noise_size(self) -> int:
        return sum(part.noise_size for part in self.parts)

    def log_density(self, values: tuple[Array, ...]) -> Array:
        return sum(part.log_density((each,)) for part, each in zip(self.parts, values, strict=True))  # type: ignore[return-value]

    def impute(self, evidence: Knowledge, noise: Array) -> tuple[tuple[Array, ...], Array]:
        values, log_weight = [], jnp.zeros(1)
        for part, measured in zip(self.parts, evidence, strict=True):
            (drawn,), log_density = part.impute((measured,), noise[: part.noise_size])
            values.append(drawn)
            noise, log_weight = noise[part.noise_size :], log_weight + log_density
        return tuple(values), log_weight

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return math.prod(
            part.components(order, (each,)) for part, each in zip(self.parts, needs, strict=True)
        )

    def mixture(self, evidence: Knowledge, order: int, needs: tuple[Need, ...]) -> Mixture:
        parts = (part.mixture((evidence[c],), order, (needs[c],)) for c, part in enumerate(self.parts))
        return functools.reduce(
            extend, (jax.tree.map(lambda each: each[None], part) for part in parts), NOTHING
        )

    def support(self) -> tuple[Support, ...]:
        return tuple(part.support()[0] for part in self.parts)


class Blend(SiteLaw):
    """A finite mixture of laws for the same columns."""

    logits: Float[Array, "parts #rows"]
    parts: tuple[SiteLaw, ...]

    @property
    def noise_size(self) -> int:
        return 1 + max(part.noise_size for part in self.parts)

    def log_density(self, values: tuple[Array, ...]) -> Array:
        return logsumexp(self._log_shares + _stack([part.log_density(values) for part in self.parts]), axis=0)

    def impute(self, evidence: Knowledge, noise: Array) -> tuple[tuple[Array, ...], Array]:
        drawn = [part.impute(evidence, noise[1 : 1 + part.noise_size]) for part in self.parts]
        log_weight = self._log_shares + _stack([log_density for _, log_density in drawn])
        chosen = choose(log_weight, noise[0]) == jnp.arange(len(drawn))[:, None]
        columns = zip(*(values for values, _ in drawn), strict=True)
        values = tuple(jnp.where(chosen, _stack(each), 0).sum(axis=0) for each in columns)
        return values, logsumexp(log_weight, axis=0)

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return sum(part.components(order, needs) for part in self.parts)

    def mixture(self, evidence: Knowledge, order: int, needs: tuple[Need, ...]) -> Mixture:
        parts = [part.mixture(evidence, order, needs) for part in self.parts]
        sizes = [_size(part) for part in parts]
        normals = max(map(_normals, parts))

        def join(arrays: list[Array]) -> Array:
            rows = max(each.shape[-1] for each in arrays)
            full = [
                jnp.broadcast_to(each, (*each.shape[:-2], k, rows))
                for each, k in zip(arrays, sizes, strict=True)
            ]
            return jnp.concatenate(full, axis=-2)

        def join_loadings(loadings: list[Array | None]) -> Array | None:
            if all(each is None for each in loadings):
                return None
            return join(
                [_widen(jnp.zeros((0, 1, 1)) if each is None else each, 0, normals) for each in loadings]
            )

        columns = range(len(evidence))
        return Mixture(
            join([part.log_weight + share for part, share in zip(parts, self._log_shares, strict=True)]),
            tuple(join([part.mean[column] for part in parts]) for column in columns),
            tuple(join_loadings([part.loading[column] for part in parts]) for column in columns),
        )

    def support(self) -> tuple[Support, ...]:
        columns = zip(*(part.support() for part in self.parts), strict=True)
        return tuple(
            Support(
                functools.reduce(jnp.minimum, (each.lower for each in column)),
                functools.reduce(jnp.maximum, (each.upper for each in column)),
                all(each.discrete for each in column),
            )
            for column in columns
        )

    @property
    def _log_shares(self) -> Array:
        return jax.nn.log_softmax(self.logits, axis=0)


class Mapped(SiteLaw):
    """A vector put through one rising bijection column by column, such as a multivariate log-normal."""

    base: SiteLaw
    transform: Any

    @property
    def noise_size(self) -> int:
        return self.base.noise_size

    def log_density(self, values: tuple[Array, ...]) -> Array:
        evidence, log_jacobian = self._pull_back(tuple(map(Measured, values)))
        return self.base.log_density(tuple(each.values for each in evidence if each)) - log_jacobian

    def impute(self, evidence: Knowledge, noise: Array) -> tuple[tuple[Array, ...], Array]:
        pulled_back, log_jacobian = self._pull_back(evidence)
        values, log_weight = self.base.impute(pulled_back, noise)
        return self._push_forward(values, evidence), log_weight - log_jacobian

    def components(self, order: int, needs: tuple[Need, ...]) -> int:
        return self.base.components(order, tuple(replace(need, fixed=True) for need in needs))

    def mixture(self, evidence: Knowledge, order: int, needs: tuple[Need, ...]) -> Mixture:
        pulled_back, log_jacobian = self._pull_back(evidence)
        needs = tuple(replace(need, fixed=True, cuts=self._edges(need.cuts)) for need in needs)
        log_weight, mean, loading = self.base.mixture(pulled_back, order, needs)
        return Mixture(log_weight - log_jacobian, self._push_forward(mean, evidence), loading)

    def support(self) -> tuple[Support, ...]:
        bounds = (self.transform(jnp.array([each.lower, each.upper], float)) for each in self.base.support())
        return tuple(Support(lower, upper, discrete=False) for lower, upper in bounds)

    def _edges(self, edges: Array) -> Array:
        """Pulled back, and infinite where they lie outside the transform's range."""
        inside = self.transform.inv(edges)
        return jnp.where(jnp.isnan(inside), jnp.where(edges < self.transform(0.0), -jnp.inf, jnp.inf), inside)

    def _pull_back(self, evidence: Knowledge) -> tuple[Knowledge, Array]:
        pulled_back = tuple(
            each
            and Measured(
                self.transform.inv(each.values), each.known, jax.tree.map(self._edges, each.interval)
            )
            for each in evidence
        )
        log_jacobian = jnp.zeros(1)
        for before, after in zip(pulled_back, evidence, strict=True):
            if before and after:
                log_jacobian += after.otherwise(
                    0.0, self.transform.log_abs_det_jacobian(before.values, after.values)
                )
        return pulled_back, log_jacobian  # type: ignore[return-value]

    def _push_forward(self, values: tuple[Array, ...], evidence: Knowledge) -> tuple[Array, ...]:
        return tuple(
            mapped if measured is None else measured.otherwise(mapped, measured.values + 0 * mapped)
            for mapped, measured in zip(map(self.transform, values), evidence, strict=True)
        )


NOTHING = Mixture(None, (), ())  # type: ignore[arg-type]
"""The mixture of no columns."""


def extend(earlier: Mixture, later: Mixture) -> Mixture:
    """Add columns. Each array of `later` has an extra first axis: one entry, or one per earlier component."""
    later = later._replace(loading=tuple(None if a is None else a.swapaxes(0, 1) for a in later.loading))
    if earlier is NOTHING:
        return jax.tree.map(lambda each: each[..., 0, :, :], later)
    sizes = _size(earlier), _size(later)
    earlier = jax.tree.map(lambda each: each[..., None, :], earlier)
    before, normals = _normals(earlier), _normals(earlier) + _normals(later)
    joined = Mixture(
        earlier.log_weight + later.log_weight,
        earlier.mean + later.mean,
        tuple(
            None if loading is None else _widen(loading, start, normals)
            for start, mixture in ((0, earlier), (before, later))
            for loading in mixture.loading
        ),
    )

    def merge_axes(array: Array) -> Array:
        leading, rows = array.shape[:-3], array.shape[-1]
        if array.shape[-3:-1] != (1, 1):
            array = jnp.broadcast_to(array, (*leading, *sizes, rows))
        return array.reshape(*leading, -1, rows)

    return jax.tree.map(merge_axes, joined)


def _size(mixture: Mixture) -> int:
    return max(each.shape[-2] for each in jax.tree.leaves(mixture))


def _normals(mixture: Mixture) -> int:
    return max((len(each) for each in mixture.loading if each is not None), default=0)


def _widen(loading: Array, start: int, normals: int) -> Array:
    """Place a loading among more normals, on which it does not load."""
    return jnp.pad(loading, [(start, normals - start - len(loading))] + [(0, 0)] * (loading.ndim - 1))


def _stack(arrays: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*arrays))
