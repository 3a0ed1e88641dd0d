"""What needs a process of its own."""

import os
import subprocess
import sys

import pytest

START = """
import torch
import torchgrf as grf

torch.manual_seed(0)
x = torch.rand(3000, 2)
y = torch.sin(6 * x[:, 0]) + 0.1 * torch.randn(3000)

def error(method, count):
    posterior = grf.fit(grf.RandomField(grf.Matern()), x[:count], y[:count], method)
    return (posterior.predict(x[-50:]).mean - torch.sin(6 * x[-50:, 0])).abs().mean().item()
"""
LATE = """
import threading

torch.set_num_threads(2)
threading.Thread(target=lambda: (threading.main_thread().join(), print(error(grf.Vecchia(10), 2900)))).start()
"""
EVERY_METHOD = """
for method in (grf.Exact(), grf.Vecchia(10), grf.EMVecchia(), grf.Composite(block_size=20)):
    print(error(method, 150))
"""
TWO_RANKS = """
import os, sys

def work(rank):
    torch.distributed.init_process_group("gloo", init_method=f"file://{sys.argv[1]}/store", rank=rank, world_size=2)
    own, field = slice(100 * rank, 100 * rank + 100), grf.RandomField(grf.Matern(lengthscale=0.3))
    for method in (grf.Exact(), grf.Vecchia(5), grf.Composite(block_size=20)):
        loss = method.loss(field, x[own], noise_variance=x[own, 0])
        alone = loss(y[own]).item()
        os.write(1, f"{abs(torch.nn.parallel.DistributedDataParallel(loss)(y[own]).item() - alone)} ".encode())
    torch.distributed.destroy_process_group()

if __name__ == "__main__":
    torch.multiprocessing.spawn(work, nprocs=2)
"""


def printed(folder, code, **environment):
    (script := folder / "script.py").write_text(START + code)
    done = subprocess.run(
        [sys.executable, script, folder], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stdout, done.stderr[-3000:]
    return [float(word) for word in done.stdout.split()]


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_can_fit(tmp_path):
    assert printed(tmp_path, LATE)[0] < 0.05


@pytest.mark.slow
def test_switching_numba_off_leaves_the_methods_working(tmp_path):
    exact, *others = printed(tmp_path, EVERY_METHOD, NUMBA_DISABLE_JIT="1")
    assert max(others) < 1.2 * exact


@pytest.mark.slow
def test_torchs_ddp_leaves_each_rank_its_own_sites(tmp_path):
    assert printed(tmp_path, TWO_RANKS, OMP_NUM_THREADS="1") == [0] * 6
