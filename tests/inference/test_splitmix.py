import jax
import numpy as np
from scipy import stats

from bayescc_jax.inference.splitmix import _GOLDEN, SPLITMIX, _mix


def test_the_finaliser_gives_splitmix64s_known_first_outputs(x64):
    outputs = _mix(_GOLDEN * jax.numpy.arange(1, 3, dtype="uint64"))
    assert outputs.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_streams_from_neighbouring_keys_are_uniform_and_uncorrelated(x64):
    key, count = jax.random.wrap_key_data(np.zeros(4, "uint32"), impl=SPLITMIX), 50_000
    keys = [key, *jax.random.split(key, 3), *(jax.random.fold_in(key, k) for k in range(3))]
    streams = np.stack([jax.random.uniform(each, (count,)) for each in keys])
    firsts = jax.vmap(lambda k: jax.random.uniform(jax.random.fold_in(key, k), dtype="float32"))(
        np.arange(count)
    )
    streams = np.vstack([streams, firsts, np.roll(streams[0], 1)])
    assert min(stats.kstest(each, "uniform").pvalue for each in streams) > 1e-4
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 4.5 / np.sqrt(count)
