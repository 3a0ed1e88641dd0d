import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.cases import CASES
from tests.ranks import results


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
@pytest.mark.slow(names=[list(CASES)])
@pytest.mark.parametrize(
    "names", [["vecchia", "inducing", "em", "counts", "composite", "sps"], list(CASES)], ids=["one output", "all"]
)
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
