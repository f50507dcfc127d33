import sys
from types import SimpleNamespace

import pytest

from bayescc_jax.runtime import cache, traces

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these are POSIX folders and permissions")


@pytest.fixture
def config(monkeypatch, tmp_path):
    """A stand-in for JAX's settings, which a test must not change."""
    changed = {}
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    config = SimpleNamespace(values=values, update=changed.__setitem__, changed=changed)
    assert set(values) <= set(cache.jax.config.values)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    monkeypatch.setattr(traces, "folder", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("BAYESCC_NO_CACHE", raising=False)
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    return config


def test_everything_is_cached_in_a_private_folder(config, tmp_path):
    cache.configure_cache(True)
    assert config.changed == {
        "jax_compilation_cache_dir": str(tmp_path / "bayescc-jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    assert (tmp_path / "bayescc-jax").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "1")])
def test_the_flag_or_the_variable_turns_the_cache_off(config, monkeypatch, tmp_path, wanted, variable):
    monkeypatch.setenv("BAYESCC_NO_CACHE", variable)
    cache.configure_cache(wanted)
    assert config.changed == {"jax_enable_compilation_cache": False}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "setting", [("jax_compilation_cache_dir", "mine"), ("jax_enable_compilation_cache", False)]
)
def test_a_jax_setting_is_respected(config, setting):
    config.values.update([setting])
    cache.configure_cache(True)
    assert not config.changed


def test_a_home_that_cannot_be_written_means_no_cache(config, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    cache.configure_cache(True)
    assert not config.changed


def test_a_folder_that_others_can_write_is_not_used(config, tmp_path):
    (tmp_path / "bayescc-jax").mkdir()
    (tmp_path / "bayescc-jax").chmod(0o777)
    cache.configure_cache(True)
    assert not config.changed
