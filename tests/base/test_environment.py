"""Upgrades, full disks, control groups and process groups."""

import errno
import importlib
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from numba.core.caching import IndexDataCacheFile

import torchgrf as grf
from torchgrf.base import code_cache, sharding
from torchgrf.numerics import memory

HELPER = "from torchgrf.base.compiling import helper\nSHIFT = {}\n@helper\ndef part():\n    return {}\n"
LOOP = "from torchgrf.base.compiling import compiled\nfrom a_helper import SHIFT, part\n"
LOOP += "@compiled\ndef loop():\n    return sum([part() + SHIFT for _ in range(1)])\n"


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Installs a helper beside a loop that never changes, and returns that loop as a new process would find it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "a_loop.py").write_text(LOOP)

    def install(shift, value):
        (tmp_path / "a_helper.py").write_text(HELPER.format(shift, value))
        importlib.invalidate_caches()
        for name in ("a_loop", "a_helper"):
            sys.modules.pop(name, None)
        return importlib.import_module("a_loop").loop

    return install


def test_machine_code_is_kept_until_a_helper_or_a_constant_changes(release):
    for shift, value, hits in ((0, 1, 0), (0, 1, 1), (0, 22, 0), (300, 22, 0)):
        loop = release(shift, value)
        assert loop() == shift + value and sum(loop.stats.cache_hits.values()) == hits


def test_a_full_disk_or_a_damaged_cache_stops_nothing(release):
    code_cache.warn_of_no_cache.cache_clear()
    full = mock.patch.object(IndexDataCacheFile, "_save_data", side_effect=OSError(errno.ENOSPC, "full"))
    with full, pytest.warns(grf.GRFWarning, match="NUMBA_CACHE_DIR"):
        assert release(0, 1)() == 1
    loop = release(0, 1)
    assert loop() == 1
    with open(loop._cache._cache_file._index_path, "r+b") as index:
        index.truncate(40)
    assert release(0, 1)() == 1


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("5:cpu:/other\n4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
        ("0::/hidden", "memory.max"),
    ],
)
def test_the_limit_of_the_processs_own_group_counts(own, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("500000000\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"there is 0\.5 GB"):
        memory.check_memory("This", 6e8, "")


@pytest.mark.parametrize(("config", "device"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")])
def test_collectives_use_a_device_that_the_group_serves(config, device):
    with mock.patch.object(dist, "get_backend_config", return_value=config):
        assert sharding._device() == device


def test_gathered_tensors_do_not_name_the_senders_device():
    class OnRank(torch.Tensor):
        device = torch.device("cuda:1")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    def gather(received, sent):
        assert b"cuda:1" not in sent and b"OnRank" not in sent
        received[:] = sent, sent

    with (
        mock.patch.object(sharding, "rank_count", return_value=2),
        mock.patch.object(dist, "all_gather_object", gather),
        mock.patch.object(torch.Tensor, "to", lambda tensor, device: (tensor.tolist(), str(device))),
    ):
        assert sharding.gathered({"a": torch.ones(1).as_subclass(OnRank)}) == 2 * [{"a": ([1.0], "cuda:1")}]


def test_an_old_lightning_is_refused(monkeypatch):
    monkeypatch.setattr("lightning.__version__", "2.5.6")
    monkeypatch.delitem(sys.modules, "torchgrf.lightning", raising=False)
    with pytest.raises(ImportError, match=r"lightning 2\.6 or newer, but 2\.5\.6"):
        importlib.import_module("torchgrf.lightning")


def test_a_fit_on_a_gpu_is_held_to_the_memory_there(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2e9, 8e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 1e9)
    memory.check_memory("This", 2.9e9, "", torch.device("cuda"))
    with pytest.raises(MemoryError, match=r"3\.1 GB of GPU memory, but there is 3\.0 GB"):
        memory.check_memory("This", 3.1e9, "", torch.device("cuda"))
