from types import SimpleNamespace

import jax
import pytest

import bayescc_jax as bcc
from bayescc_jax.inference.memory import check_fits
from bayescc_jax.inference.settings import Settings
from bayescc_jax.runtime import devices
from bayescc_jax.runtime.grid import Grid
from tests.studies import FORMULA


def device(platform, free=2**33):
    statistics = {"bytes_limit": 2**33, "bytes_in_use": 2**33 - free}
    return SimpleNamespace(platform=platform, device_kind="Tesla T4", memory_stats=lambda: statistics)


@pytest.mark.parametrize(("platform", "name"), [("tpu", "TPU"), ("METAL", "Metal")])
def test_a_backend_without_float64_is_refused_by_name(platform, name):
    with pytest.raises(bcc.DataError, match=f"{name}.*no float64.*JAX_PLATFORMS=cpu"):
        Grid((device(platform),))


def test_devices_are_named_and_counted():
    assert devices.describe([device("gpu")] * 2) == "2 x GPU (Tesla T4)"
    assert devices.describe(jax.devices("cpu")[:1]) == "CPU"


def test_a_run_is_held_to_the_memory_of_its_device(study):
    cohorts = [bcc.Model(FORMULA, study)._cohort]
    settings = Settings.checked(bcc.PseudoMarginal(B=1000), 4, 1000, None, 0, "float64")
    check_fits(cohorts, settings, device("gpu"))
    with pytest.raises(bcc.DataError, match=r"on the Tesla T4.*Lower B"):
        check_fits(cohorts, settings, device("gpu", free=2**24))


@pytest.mark.skipif(
    jax.default_backend() != "cpu" or bool(jax.config.jax_platforms), reason="JAX has been told"
)
def test_an_idle_gpu_is_warned_of_unless_the_user_hid_it(study, monkeypatch, tmp_path):
    (tmp_path / "nvidia0").touch()
    monkeypatch.setattr(devices, "_DEVICE_FILES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.warns(UserWarning, match=r"NVIDIA GPU.*cuda12"):
        assert "NVIDIA" in repr(bcc.fit(FORMULA, study))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.idle_gpu() is None
