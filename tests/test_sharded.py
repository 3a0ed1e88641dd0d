"""Fits in which each rank passes only its own rows, against the same fits in one process."""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchgrf as grf
from tests import shards
from tests.saved.make import NEW
from torchgrf.base.roles import named_values
from torchgrf.storage import shards as folders


def run(ranks, *command):
    """Start the processes as torchrun would, but let none kill the others."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "WORLD_SIZE": str(ranks)}
    environments = [
        os.environ | shared | {"OMP_NUM_THREADS": "1", "RANK": str(k), "LOCAL_RANK": str(k)} for k in range(ranks)
    ]
    options = {"cwd": Path(__file__).parents[1], "stdout": subprocess.DEVNULL}
    processes = [
        subprocess.Popen([sys.executable, "-m", *map(str, command)], env=own, **options) for own in environments
    ]
    try:
        return [process.wait(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()


def on_ranks(ranks, folder, *scenarios):
    """For each scenario, the result of each rank."""
    assert run(ranks, "tests.shards", folder, *scenarios) == [0] * ranks
    return list(zip(*(torch.load(folder / f"{rank}.pt") for rank in range(ranks)), strict=True))


@cache
def in_one_process(name):
    field, method, rows, _ = shards.problem(name)
    return grf.fit(field, method=method, **rows)


def distances(found, posterior, name, kind):
    """How far each rank's means and deviations are from those of `posterior`, in its deviations."""
    asked = [shards.share(shards.problem(name)[3], kind, rank, len(found)) for rank in range(len(found))]
    expected = [torch.stack(shards.moments(posterior, own)) for own in asked]
    return torch.cat([(torch.stack(own) - one).abs() / one[1] for own, one in zip(found, expected, strict=True)], 1)


def check_fit(found, folder, name, kind):
    one, whole, (states, histories, held, moments) = (
        in_one_process(name),
        grf.load(folder / name),
        zip(*found, strict=True),
    )
    assert all(history == histories[0] for history in histories) and whole.report.converged
    torch.testing.assert_close(states[0]["kernel.raw_variance"], states[-1]["kernel.raw_variance"], rtol=0, atol=0)
    assert sum(held) == len(whole.x) == shards.ROWS and max(held) < 1.15 * shards.ROWS / len(found)
    ours, theirs = ({key: value for key, value, _ in named_values(each.field)} for each in (whole, one))
    errors = max(
        ((ours[key] - theirs[key]) / error).nan_to_num().abs().max() for key, error in one.standard_errors().items()
    )
    if name == "tasks":  # The two orderings differ, as they do with another seed.
        assert errors < 0.7 and distances(moments, one, name, kind).square().mean().sqrt() < 0.1
    else:
        assert errors < 0.1 and distances(moments, one, name, kind).max() < 0.02
    assert distances(moments, whole, name, kind).max() < (0.02 if name == "inducing" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "fits"),
    [
        (2, ["plain sorted", "tasks sorted"]),
        (3, ["plain uneven", "inducing random"]),
        (4, ["plain random", "inducing sorted"]),
    ],
)
def test_ranks_get_the_answer_of_one_process_and_open_on_fewer(ranks, fits, tmp_path):
    for fit, found in zip(fits, on_ranks(ranks, tmp_path, *(f"fitted {fit}" for fit in fits)), strict=True):
        check_fit(found, tmp_path, *fit.split())
    if ranks == 3:
        plain, inducing, faults = on_ranks(2, tmp_path, "loaded plain random", "loaded inducing sorted", "faults")
        assert distances(plain, grf.load(tmp_path / "plain"), "plain", "random").max() < 1e-6
        assert distances(inducing, grf.load(tmp_path / "inducing"), "inducing", "sorted").max() < 0.02
        (messages, after), (others, _) = faults
        assert messages == others and after[0].isfinite().all()
        expected = "On rank 1: x must be finite", "different columns", "On rank 1: x has 1 col", "some ranks have dates"
        for message, words in zip(messages, expected, strict=True):
            assert words in message


@pytest.mark.slow
def test_a_rank_that_dies_stops_the_others_and_the_fit_resumes(tmp_path):
    assert run(2, "tests.shards", tmp_path, "killed 2") == [1, -signal.SIGKILL]
    before = torch.load(tmp_path / "fit.pt")["trainer"]["_extra_state"]["status"]["history"]
    (((steps, history), *_),) = on_ranks(3, tmp_path, "killed 0")
    assert steps[0] == len(before) == 1 and list(history[:1]) == before
    assert history[-1] == pytest.approx(in_one_process("plain").report.history[-1], abs=1.5)


@pytest.mark.slow
def test_lightning_and_the_command_read_a_folder_with_fewer_files_than_ranks(tmp_path):
    shards.write_table(table := tmp_path / "table", 2)
    (((histories, coverage, lengthscale), *_),) = on_ranks(3, tmp_path, "lightning")
    assert histories[0] == pytest.approx(histories[1], abs=1e-6) and coverage == pytest.approx(0.95, abs=0.03)
    assert lengthscale == pytest.approx(in_one_process("plain").field.kernel.lengthscale.item(), rel=0.05)
    model, flags = tmp_path / "model", ["--y", "y", "--x", "east", "north", "--covariates", "c*"]
    assert run(3, "torchgrf", "fit", table, *flags, "--output", model) == [0] * 3
    assert run(3, "torchgrf", "predict", model, table, "--output", tmp_path / "out.csv") == [0] * 3
    found = pd.concat([pd.read_csv(file) for file in tmp_path.glob("out-*.csv")])
    assert len(found) == shards.ROWS and (found.y - found.y_mean).std() < 0.4
    assert not list(tmp_path.glob("*.checkpoint"))
    assert all(run(2, "torchgrf", "predict", model, table / "part-0.parquet", "--output", tmp_path / "out.csv"))


def few(rows=1500):
    x = np.random.default_rng(0).random((rows, 2))
    return {"x": x, "y": np.sin(6 * x[:, 0]) + 0.1 * np.random.default_rng(1).standard_normal(rows)}


@cache
def alone():
    return grf.fit(grf.RandomField(grf.Matern()), method=grf.Vecchia(), **few(), sharded=True)


def test_one_rank_has_the_likelihood_and_the_predictions_of_an_ordinary_fit(monkeypatch):
    posterior, new = alone(), np.random.default_rng(2).random((300, 2))
    ordinary = grf.condition(posterior.field, method=grf.Vecchia(), **few())
    assert posterior.report.history[-1] == pytest.approx(-ordinary.log_likelihood(), abs=1e-6)
    torch.testing.assert_close(shards.moments(posterior, {"x": new}), shards.moments(ordinary, {"x": new}))
    monkeypatch.setattr("torchgrf.solvers.sharded.predictor._MOST_FETCHED", 2000)
    torch.testing.assert_close(posterior.predict_mean(new, joint=False), ordinary.predict_mean(new, joint=False))
    assert posterior.sample(new, 3).shape == (3, 300) and "on 1,500 values" in posterior.summary()
    assert len(posterior.x) < 500


@pytest.mark.parametrize(
    "call",
    [
        lambda posterior: posterior.standard_errors(),
        lambda posterior: posterior.update([[0.5, 0.5]], [0.0]),
        lambda posterior: posterior.predict([[0.5, 0.5]], mean_uncertainty=True),
        lambda posterior: posterior.export(),
        lambda posterior: posterior.state_dict(),
        pickle.dumps,
    ],
)
def test_what_needs_all_the_rows_is_refused(call):
    with pytest.raises(ValueError, match="load it in one process"):
        call(alone())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": grf.Exact()}, "Use Vecchia"),
        ({"method": grf.Vecchia(reml=True)}, "setting reml"),
        ({"field": grf.RandomField(likelihood="poisson")}, "only Gaussian"),
        ({"groups": np.arange(50) % 3}, "cannot take groups"),
        ({"y": np.zeros((50, 2))}, "one value in each row"),
        ({"x": pd.DataFrame({"a": np.arange(50.0), "b": ["u", "v"] * 25})}, "categories or gaps"),
        ({"x": np.zeros((0, 2)), "y": np.zeros(0)}, "No rank has an observed value"),
        ({"sharded": False, "checkpoint": "fit.pt"}, "checkpoint is for sharded"),
    ],
)
def test_other_models_are_refused_with_the_remedy(changes, words):
    with pytest.raises(ValueError, match=words):
        grf.fit(**{"field": grf.RandomField(), **few(50), "sharded": True} | changes)


def test_a_checkpoint_is_for_its_own_rows_in_any_order(tmp_path):
    rows, options = few(600), {"sharded": True, "checkpoint": tmp_path / "fit.pt"}
    first = grf.fit(grf.RandomField(), **rows, **options)
    again = grf.fit(grf.RandomField(), rows["x"][::-1], rows["y"][::-1], **options)
    assert again.report.history == first.report.history
    with pytest.raises(ValueError, match="other rows"):
        grf.fit(grf.RandomField(), **few(601), **options)


def test_a_save_that_fails_leaves_the_old_folder_whole(tmp_path, monkeypatch):
    for _ in range(2):
        alone().save(tmp_path / "model")
    files, write = sorted((tmp_path / "model").iterdir()), folders.write_archive
    monkeypatch.setattr(folders, "write_archive", lambda path, *rest: write(path / "x" if rest[0] else path, *rest))
    with pytest.raises(FileNotFoundError):
        alone().save(tmp_path / "model")
    assert len(files) == 2 and sorted((tmp_path / "model").iterdir()) == files
    assert len(grf.load(tmp_path / "model").x) == 1500
    files[1].unlink()
    with pytest.raises(FileNotFoundError, match="Copy the whole folder"):
        grf.load(tmp_path / "model")


@pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("saved/*/sharded")), ids=lambda at: at.parent.name)
def test_a_stored_folder_opens(folder):
    expected = json.loads((folder / "means.json").read_text())
    np.testing.assert_allclose(grf.load(folder).predict(NEW).mean, expected, rtol=1e-6)
