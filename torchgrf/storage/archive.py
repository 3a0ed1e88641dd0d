"""The container: a zip file of one JSON document and the arrays that it names."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from torchgrf.base.errors import Advice
from torchgrf.base.files import PathLike, atomically

VERSION = 3
_FORMAT, _DOCUMENT = "torchgrf", "torchgrf.json"

Arrays = dict[str, np.ndarray]
Place = PathLike | io.BytesIO

# Under a version, what changes its document and arrays, in place, to the next. One that only gained needs nothing.
MIGRATIONS: dict[int, Callable[[dict[str, Any], Arrays], None]] = {}


def add_array(arrays: Arrays, array: np.ndarray) -> str:
    """Put `array` among `arrays`, unless an equal one is there, and return its name."""
    array = np.asarray(array, order="C")
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(array.reshape(-1).view(np.uint8).data)
    arrays[name := f"{digest.hexdigest()[:20]}.npy"] = array
    return name


def write_archive(path: Place, document: dict[str, Any], arrays: Arrays) -> None:
    """Write the file, atomically."""
    text = json.dumps({"format": _FORMAT, "version": VERSION, **document}, allow_nan=False)
    with (
        nullcontext(path) if isinstance(path, io.BytesIO) else atomically(path) as file,
        zipfile.ZipFile(file, "w") as archive,
    ):
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: Place) -> tuple[dict[str, Any], Arrays]:
    """Return the document and the arrays, checked against their checksums and brought to the present version."""
    document, arrays = _read_as_written(path)
    for version in range(document["version"], VERSION):
        if version in MIGRATIONS:
            MIGRATIONS[version](document, arrays)
    return document, arrays


def _read_as_written(path: Place) -> tuple[dict[str, Any], Arrays]:
    with path if isinstance(path, io.BytesIO) else Path(path).expanduser().open("rb") as file:
        head = file.read(100)
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                version = document["version"] if document["format"] == _FORMAT else None
                if isinstance(version, int) and 1 <= version <= VERSION:
                    names = (name for name in archive.namelist() if name.endswith(".npy"))
                    return document, {n: np.load(io.BytesIO(archive.read(n)), allow_pickle=False) for n in names}
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError, OSError):
            version = None
    if isinstance(version, int) and version > VERSION:
        raise ValueError(f"{path} has format version {version}, but this torchgrf reads up to {VERSION}. Upgrade it.")
    if _DOCUMENT.encode() in head or not head:
        raise ValueError(f"{path} is truncated or damaged. Copy it again, or save the posterior again.")
    remedy = Advice(
        "<not_a_model|: load reads what posterior.save wrote. A Lightning checkpoint goes to the Trainer's ckpt_path, "
        "and a state_dict to load_state_dict.>"
    )
    raise ValueError(f"{path} is not a torchgrf model" + remedy)
