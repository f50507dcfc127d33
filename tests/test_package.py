import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bayescc_jax as bcc

LISTED = [
    line.partition("(")
    for line in Path(__file__).with_name("public_names.txt").read_text().splitlines()
    if not line.startswith("#")
]


def find(path):
    """What a dotted path names, through attributes or modules."""
    found, parts = bcc, path.split(".")
    for depth, part in enumerate(parts, 1):
        if inspect.ismodule(found) and not hasattr(found, part):
            importlib.import_module(".".join(["bayescc_jax", *parts[:depth]]))
        found = getattr(found, part)
    return found


def own_docstring(thing):
    """Not one that is inherited, or that `dataclass` made up from the signature."""
    text = vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__
    is_made_up = inspect.isclass(thing) and (text or "").startswith(f"{thing.__name__}(")
    return "" if is_made_up else text or ""


def test_importing_changes_no_jax_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); from bayescc_jax import *;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("path", "bracket", "parameters"), LISTED, ids=[path for path, *_ in LISTED])
def test_a_call_written_for_a_listed_name_still_means_the_same(path, bracket, parameters):
    found = find(path)
    if not bracket:
        return
    listed = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    now = {name: each for name, each in inspect.signature(found).parameters.items() if name != "self"}
    positional = [name for name, each in listed.items() if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(positional)] == positional
    assert {name: (now[name].kind, now[name].default) for name in listed if name in now} == {
        name: (each.kind, each.default) for name, each in listed.items()
    }
    added = [each for name, each in now.items() if name not in listed]
    assert [each.name for each in added if each.default is each.empty and each.kind != each.VAR_KEYWORD] == []


def test_nothing_is_exported_without_being_listed():
    assert set(bcc.__all__) <= {path.partition(".")[0] for path, *_ in LISTED}


def test_every_public_name_is_documented_and_so_is_every_argument_that_it_describes_any_of():
    undocumented, stale = [], []
    for path, bracket, _ in LISTED:
        found = find(path)
        if not (text := own_docstring(found)).strip():
            undocumented.append(path)
        if bracket and (section := re.search(r"^( *)Args:\n((?:\1 +.*\n)+)", text + "\n", re.M)):
            described = set(re.findall(rf"^{section[1]}    \**(\w+):", section[2], re.M))
            taken = set(inspect.signature(found).parameters) - {"self"}
            if "not described here are those of `fit`" in text:
                described |= taken & set(inspect.signature(bcc.fit).parameters)
            stale += [(path, name) for name in described ^ taken]
    assert (undocumented, stale) == ([], [])
