"""What the benchmarks share: data, timing, fresh processes, and tables."""

import argparse
import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

DATA = Path(os.environ.get("TORCHGRF_DATA", Path(__file__).parents[2] / "shared" / "data"))
THREADS = int(os.environ.get("OMP_NUM_THREADS", os.cpu_count()))
os.environ["OMP_NUM_THREADS"] = str(THREADS)  # For torch and its peers alike, in every process.


def read_table(name):
    import pandas as pd

    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is missing. Set TORCHGRF_DATA to its folder; docs/examples.md names the source.")
    return pd.read_csv(DATA / name)


def read_device():
    """Take `--device NAME` out of the command line, and return that name."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--device", default="cpu")
    options, sys.argv[1:] = parser.parse_known_args()
    return options.device


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def best_times(functions, repeats):
    """The least time of each function after one warm-up. They take turns, so a busy spell hits them alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def in_fresh_process(function, *arguments):
    """The result of `function`, and the peak memory in GB of a process that does nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *arguments).result()


def in_workers(function, cases):
    """The result of `function` for each tuple of arguments, from one-thread processes. For accuracy, not for time."""
    with ProcessPoolExecutor(THREADS, multiprocessing.get_context("spawn"), _one_thread) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def _one_thread():
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1)


def _with_peak_memory(function, *arguments):
    return function(*arguments), resident_bytes(peak=True) / 1e9


def resident_bytes(peak=False):
    """The memory of this process now, or at its peak. Without Linux's record, it is always the peak."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:" if peak else "VmRSS:")[1].split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run_parts(*parts):
    """Run those of the functions that the command line names, or else the first."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"There is no part {unknown.pop()}. Name some of these: {', '.join(named)}.")
    for name in sys.argv[1:] or [parts[0].__name__]:
        named[name]()


def print_header(*packages):
    from importlib.metadata import version

    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", *packages))
    print(f"{platform.machine()}, {THREADS} threads, Python {platform.python_version()}, {versions}")


def print_table(header, rows):
    print()
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(written, cells)), "|", flush=True)
    print()


def written(cell):
    """A cell's text. Fractions get three significant digits, and a tuple's members share the cell."""
    if isinstance(cell, tuple):
        return ", ".join(map(written, cell))
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return f"{cell:#.3g}" if 0 < abs(cell) < 99.95 else f"{cell:,.0f}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
