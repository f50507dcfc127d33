import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bayescc_jax as bcc
from bayescc_jax.estimators.problem import in_float32
from bayescc_jax.inference.chains import Chains
from bayescc_jax.inference.transitions import CrankNicolson, Nuts, RandomWalk, advance
from bayescc_jax.runtime.grid import Grid, stack
from tests.studies import FORMULA, small_study

ROOT = Path(__file__).parents[2]

WORKER = """
import sys
import jax, numpy as np
import bayescc_jax as bcc
from tests.studies import FORMULA, small_study
output, work, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
else:
    jax.config.update("jax_num_cpu_devices", 2)
assert jax.device_count() == 2
if work == "chains":
    np.save(output, bcc.fit(FORMULA, small_study()).beta)
else:
    np.save(output, bcc.fit_many(FORMULA, [small_study(), small_study(7, 720)]).beta[0])
    # Mode finding, like all else, keeps to the devices that it is given.
    from bayescc_jax.runtime import programs
    def refuse(key, *_):
        sys.exit(key[1] != (jax.devices()[1],))
    programs.program = refuse
    bcc.fit(FORMULA, small_study(), devices=jax.devices()[1:])
"""


def launch(*arguments):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen([sys.executable, "-c", WORKER, *map(str, arguments)], cwd=ROOT, env=environment)


def assert_all_succeed(*workers):
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


def test_cohorts_sharded_over_two_devices_have_one_devices_draws(tmp_path):
    assert_all_succeed(launch(tmp_path / "beta.npy", "cohorts"))
    np.testing.assert_allclose(
        np.load(tmp_path / "beta.npy"), bcc.fit(FORMULA, small_study()).beta, atol=1e-6
    )


def test_chains_sharded_over_two_processes_have_one_devices_draws(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert_all_succeed(*(launch(tmp_path / f"{rank}.npy", "chains", address, rank) for rank in range(2)))
    expected = bcc.fit(FORMULA, small_study()).beta
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [CrankNicolson, Nuts, RandomWalk])
def test_a_block_of_draws_lowers_for_cuda_with_no_callback_and_exact_products(study, kind, x64):
    problem = bcc.Model(
        "Surv(entry, time, event) ~ z + w",
        study.assign(entry=study["time"] / 3 * study["w"].abs().clip(0, 2)),
    )._problem
    is_paper = kind is RandomWalk
    estimator = stack([problem.imputed(2, np.zeros(2), np.eye(2)) if is_paper else problem.integrated(16)])
    estimator = in_float32(estimator)
    transition = kind(np.ones(1), np.zeros((1, 2) if is_paper else 1))
    chains = Chains.start(estimator, transition, np.ones((1, 3, 4), "uint32"), 3)
    arguments = (chains.schedule(8), (estimator, transition), (chains.seeds, chains.state))
    leaves, structure = jax.tree.flatten(arguments)
    block = Grid().jitted(advance, arguments[1])
    flat = jax.jit(lambda *leaves: jax.tree.leaves(block(*structure.unflatten(leaves))))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", module)
    assert_products_are_exact(module)


def assert_products_are_exact(module):
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


def test_the_public_pieces_and_their_gradients_never_allow_tf32(study):
    estimator, key = bcc.Model(FORMULA, study).estimator(), jax.random.key(0)
    moves = bcc.proposals.random_walk(np.eye(2)), bcc.proposals.crank_nicolson(0.5, df=4)

    def everything(x):
        position = x[: estimator.initial_position.size]
        values = [
            estimator(position, estimator.sample_noise(key)),
            estimator.joint_logdensity(x),
            estimator.log_likelihood(estimator.beta(x), x[2:]),
            bcc.log_partial_likelihood(x[:3], bcc.RiskSets.from_times([1, 2, 3], [1, 0, 1])),
            *(part for move in moves for part in move(key, x[:2])),
        ]
        return sum(value.sum() for value in values)

    assert_products_are_exact(
        jax.jit(jax.grad(everything)).lower(np.zeros(estimator.joint_size, "float32")).as_text()
    )
