"""The generator behind `fit`'s chains: the SplitMix64 hash (Steele, Lea and Flood, 2014) of a counter.

On a CPU, Threefry is most of an imputed iteration and a third of the compile time. This is two rounds
of SplitMix64's finaliser under a 128-bit key. It is statistical, not cryptographic, and needs x64.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32, UInt64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SPLIT, _FOLD = np.uint64(1 << 62), np.uint64(1 << 63)  # Counters that no array of bits reaches.


def _mix(word: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def _hash(key: UInt32[Array, " 4"], counters: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    first, second = jax.lax.bitcast_convert_type(key.reshape(2, 2), jnp.uint64)
    return _mix(_mix(first + _GOLDEN * counters) + second)


def _counters(shape: tuple[int, ...]) -> UInt64[Array, "*shape"]:
    return jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)


def _as_keys(words: UInt64[Array, "*shape 2"]) -> UInt32[Array, "*shape 4"]:
    return jax.lax.bitcast_convert_type(words, jnp.uint32).reshape(*words.shape[:-1], 4)


SPLITMIX = define_prng_impl(
    key_shape=(4,),
    seed=lambda seed: _as_keys(_mix(seed.astype(jnp.uint64) + _GOLDEN * _counters((2,)))),
    split=lambda key, shape: _as_keys(_hash(key, _SPLIT + _counters((*shape, 2)))),
    fold_in=lambda key, data: _as_keys(
        _hash(key, _FOLD + 2 * jnp.asarray(data, jnp.uint64) + _counters((2,)))
    ),
    random_bits=lambda key, width, shape: (_hash(key, _counters(shape)) >> (64 - width)).astype(
        f"uint{width}"
    ),
    name="splitmix64",
    tag="smx",
)
