from dataclasses import replace

import jax
import numpy as np
import pytest

from bayescc_jax.cox.risk_sets import RiskSets
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.targets import draft
from bayescc_jax.inference.transitions import CrankNicolson, advance
from bayescc_jax.model import Model
from bayescc_jax.runtime import programs, traces
from bayescc_jax.runtime.grid import Grid, stack
from tests.studies import FORMULA


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(traces, "folder", tmp_path)
    monkeypatch.setattr(traces, "is_running_as_on_disk", lambda: True)
    return tmp_path


def test_a_stored_trace_gives_the_same_draws_untraced_and_a_damaged_one_is_replaced(
    study, x64, folder, monkeypatch
):
    estimator = stack([draft(Model(FORMULA, study)._problem)])
    chains = Chains.start(estimator, CrankNicolson(np.ones(1), np.zeros(1)), np.ones((1, 1, 4), "uint32"), 1)
    traced, call = [], CrankNicolson.__call__
    monkeypatch.setattr(CrankNicolson, "__call__", lambda *given: (traced.append(1), call(*given))[1])

    def in_a_new_process():
        traced.clear()
        with monkeypatch.context() as patch:
            patch.setattr(programs, "_programs", type(programs._programs)())
            return chains.explore(Grid(), 8)[1].position

    first = in_a_new_process()
    (path,) = folder.iterdir()
    np.testing.assert_array_equal(in_a_new_process(), first)
    assert not traced
    path.write_bytes(path.read_bytes()[:-9])
    np.testing.assert_array_equal(in_a_new_process(), first)
    assert traced
    assert traces._read(path)


def test_programs_that_differ_in_a_static_value_or_a_setting_are_kept_apart(folder):
    risk = RiskSets.from_times([1, 2], [1, 1])
    other = replace(risk, timeline=replace(risk.timeline, nested=False))

    def run(each):
        shapes = jax.eval_shape(lambda: (each,))
        return traces.lowered(
            advance, jax.jit(lambda r: r.stop + r.timeline.nested), shapes, "cpu"
        ).compile()(each)

    assert [run(each).tolist() for each in (risk, other, risk)] == [[2, 3], [1, 2], [2, 3]]
    with jax.numpy_rank_promotion("warn"):
        run(risk)
    assert len(list(folder.iterdir())) == 3


def test_nothing_that_holds_a_users_code_is_kept(folder):
    shape = jax.ShapeDtypeStruct((), "float32")
    traces.lowered(lambda x: x, jax.jit(lambda x: x), (shape,), "cpu")
    traces.lowered(advance, jax.jit(lambda f: f()), (jax.tree_util.Partial(lambda x: x, shape),), "cpu")
    assert not list(folder.iterdir())
