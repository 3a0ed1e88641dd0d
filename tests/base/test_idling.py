"""The second team of threads comes when the work lacks its core, and goes when the work ends."""

import os
import sys
import time

import pytest
import torch

from torchgrf.base.idling import without_spinning


def threads_reach(is_enough):
    for _ in range(1000):
        if is_enough(len(os.listdir("/proc/self/task"))):
            return True
        time.sleep(0.01)  # To the watcher, this looks like waiting for a core.
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="It needs GNU OpenMP.")
def test_there_are_more_threads_than_cores_for_as_long_as_the_block_lasts(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    for name in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT"):
        monkeypatch.delenv(name, raising=False)
    before = len(os.listdir("/proc/self/task"))
    with without_spinning():
        assert threads_reach(lambda count: count > before + 1)
    assert threads_reach(lambda count: count <= before)
