"""Saved models: a zip archive of model.json and arrays/N.npy."""

import json
import zipfile
from typing import Any

import numpy as np

from spmarket.exceptions import InputError
from spmarket.files.atomic import as_path, replacing
from spmarket.files.codec import Encoder, decode
from spmarket.results.result import Result
from spmarket.runtime import require_memory

FORMAT, VERSION = "spmarket-model", 1


def save(result: Result, path: Any) -> None:
    encoder = Encoder()
    manifest = {"format": FORMAT, "version": VERSION, "result": encoder.encode(result)}
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("model.json", json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: Any) -> Any:
    """The result that `result.save(path)` wrote. Opening a file never runs code from it."""
    file = as_path(path)
    if not file.is_file():
        raise InputError(f"There is no saved model at {path}.")
    try:
        with zipfile.ZipFile(file) as archive:
            return _read(archive, path)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:  # a damaged file can fail in any way, in any of the readers
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged, or is not a saved spmarket model: {cause}.") from None


def _read(archive: zipfile.ZipFile, path: Any) -> Result:
    size = sum(member.file_size for member in archive.infolist())
    require_memory(2 * size, f"Opening {path}", "Open it on a larger machine.")
    manifest = json.loads(archive.read("model.json"))
    if manifest["format"] != FORMAT or manifest["version"] < 1:
        raise ValueError("its format is unknown")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} was saved by a newer spmarket, in format version {manifest['version']}; this "
            f"one reads up to version {VERSION}. Upgrade spmarket to open it."
        )

    def array(number: int) -> Any:
        with archive.open(f"arrays/{number}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reaching the end is also what checks the CRC
                raise ValueError(f"array {number} is longer than it says")
            return values

    result = decode(manifest["result"], array)
    if not isinstance(result, Result):
        raise ValueError("it holds no result")
    return result
