import subprocess
import sys

import bayescc_jax as bcc


def test_importing_changes_no_jax_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); from bayescc_jax import fit;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_is_documented():
    assert [name for name in bcc.__all__ if not getattr(bcc, name).__doc__] == []
