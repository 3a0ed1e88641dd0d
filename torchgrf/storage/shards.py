"""A folder that holds a sharded posterior: a file of rows from each rank, and an index that names those files.

Every save writes its rows under new names and replaces the index last, so a failure leaves the old model whole.
"""

import re
import secrets
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.files import PathLike
from torchgrf.base.sharding import gathered, is_own, own_rank, rank_count, separately
from torchgrf.storage.archive import read_archive, write_archive

_INDEX, _SHARD = "index.shards", re.compile(r"rows-[0-9a-f]{12}-[0-9]+\.shard")
_SHARED = "Every rank must see the same folder."


def write_shards(path: PathLike, rows: np.ndarray, shared: list[Tensor]) -> None:
    """Write each rank's `rows` `(n, w)`, and the tensors that are `shared` by all."""
    folder, is_first = Path(path).expanduser(), not own_rank()
    names = [f"rows-{gathered(secrets.token_hex(6))[0]}-{own_rank()}.shard"]
    own, names, count = folder / names[0], gathered(names[0]), sum(gathered(len(rows)))
    with separately():
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{path} is a file, but a sharded posterior is saved as a folder. Name another.")
        folder.mkdir(exist_ok=True)
    try:
        with separately():
            write_archive(own, {}, {"rows.npy": rows})
        with separately():
            if is_first and (lacking := [name for name in names if not (folder / name).exists()]):
                raise FileNotFoundError(f"{lacking[0]} was written, but rank 0 cannot find it in {path}. {_SHARED}")
            if is_first:
                arrays = {f"{number}.npy": part.numpy() for number, part in enumerate(shared)}
                write_archive(folder / _INDEX, {"shards": names, "rows": count}, arrays)
    except OSError:
        own.unlink(missing_ok=True)
        raise
    with separately():
        for old in folder.iterdir() if is_first else ():
            if _SHARD.fullmatch(old.name) and old.name not in names:
                old.unlink()


@dataclass(frozen=True)
class Shards:
    """What `write_shards` has left in a `folder`."""

    folder: Path
    names: list[str]
    count: int  # Of all rows
    shared: list[Tensor]

    @classmethod
    def open(cls, path: PathLike) -> "Shards":
        """Read the index."""
        folder = Path(path).expanduser()
        with separately():
            if not (folder / _INDEX).exists():
                raise IsADirectoryError(f"{path} is a folder that holds no sharded posterior. Name a saved model.")
            document, arrays = read_archive(folder / _INDEX)
            if not all(map(_SHARD.fullmatch, document["shards"])):
                raise ValueError(f"The index of {path} is damaged. Copy it again, or save the posterior again.")
        shared = [torch.from_numpy(arrays[f"{number}.npy"]) for number in range(len(arrays))]
        return cls(folder, document["shards"], document["rows"], shared)

    def own_rows(self) -> list[np.ndarray]:
        """Return the rows of the files that fall to this rank."""
        own = [self.folder / name for number, name in enumerate(self.names) if is_own(number)]
        remedy = _SHARED if rank_count() > 1 else "Copy the whole folder again."
        with separately():
            if lacking := [file for file in own if not file.exists()]:
                raise FileNotFoundError(f"The shard {lacking[0]} is missing. {remedy}")
            return [read_archive(file)[1]["rows.npy"] for file in own]
