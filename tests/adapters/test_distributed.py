import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests import nodes
from tests.cases import CASES
from tests.ranks import results


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
@pytest.mark.slow(names=[list(CASES)])
@pytest.mark.parametrize(
    "names", [["vecchia", "inducing", "em", "counts", "composite", "sps"], list(CASES)], ids=["one output", "all"]
)
@pytest.mark.slow
def test_two_gloo_processes_get_the_answer_of_one(names, tmp_path):
    expected = results(names, devices=1)
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "tests.ranks", str(tmp_path), *names]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    (first, first_sizes, backend), (second, second_sizes, _) = (torch.load(tmp_path / f"{k}.pt") for k in range(2))
    assert backend == "gloo"
    assert (40 in first_sizes, 41 in second_sizes) == (True, True)  # Their shares of the 81 training terms.
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, expected, rtol=1e-6, atol=1e-7)


def run_two_nodes(folder, killed_in):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    command = [sys.executable, "-m", "tests.nodes", str(folder), str(killed_in)]
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.DEVNULL}
    processes = [subprocess.Popen(command, env={**environment, "NODE_RANK": node}, **options) for node in "01"]
    try:
        return [process.wait(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_two_nodes_divide_the_sites_and_resume_after_one_is_killed(tmp_path, monkeypatch):
    for setting in nodes.SMALL_REGIONS:
        monkeypatch.setattr(*setting)
    history, parameters, rows = nodes.train(enable_checkpointing=False)
    survivor, killed = run_two_nodes(tmp_path, 2)
    assert (survivor, killed) == (1, -signal.SIGKILL)  # The survivor raises, and does not wait for ever.
    assert torch.load(tmp_path / "last.ckpt")["epoch"] == 1
    assert run_two_nodes(tmp_path, 0) == [0, 0]  # A run that started afresh would be killed.
    for rank in range(2):
        *found, held = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(found, [history, parameters], rtol=1e-7, atol=1e-7)
        assert held < 0.6 * rows
