"""Every method on a simulated device, or on CUDA by `make test-gpu`: fits, predictions, files and Lightning."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

THIRDS = [["0"], ["1"], ["2"]]  # So that several processes share the work.


@pytest.mark.slow(names=THIRDS)
@pytest.mark.parametrize("names", [["vecchia"], *THIRDS], ids=", ".join)
@pytest.mark.slow
def test_the_answers_are_those_of_the_cpu(names):
    command, environment = [sys.executable, "-m", "tests.on_device", *names], {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-4000:]
