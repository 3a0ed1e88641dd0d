import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchgrf as grf

SCRIPT = """
import torch, torchgrf as grf
print(grf.__file__, grf.Matern(1.0, lengthscale=2**0.5)(torch.tensor([0.0, 1.0])).to_dense()[0, 1].item())
"""


@pytest.mark.slow(has_home=[True])
@pytest.mark.parametrize("has_home", [True, False])
@pytest.mark.slow
def test_an_installation_that_cannot_be_written_to(tmp_path, has_home):
    shutil.copytree(Path(grf.__file__).parent, tmp_path / "torchgrf", ignore=shutil.ignore_patterns("__pycache__"))
    for init in tmp_path.rglob("__init__.py"):  # A file in the way stops even a user whom permissions do not.
        init.with_name("__pycache__").touch()
    (home := tmp_path / "home").mkdir() if has_home else (home := tmp_path / "home").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path.resolve())), done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(0.6019072302)  # K_1(1), through a compiled loop.
    assert done.stderr.count("torchgrf is compiling") == has_home  # Otherwise the warning says so.
    assert done.stderr.count("GRFWarning") == (not has_home) and bool(list(tmp_path.rglob("*.nbi"))) == has_home
