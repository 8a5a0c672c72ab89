"""Finished tasks, kept in a text file that only ever grows.

The first line is JSON, with digests of all that decides the results. Each other line is one task:
the CRC-32 of the rest of the line, a space, and JSON. A line that a crash left torn fails its
check, and its task is done again.
"""

import json
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import spmarket
from spmarket.batch.fitting import Fit
from spmarket.batch.plan import Plan
from spmarket.digest import digest
from spmarket.exceptions import InputError
from spmarket.files.atomic import as_path, replacing

_FORMAT = "spmarket checkpoint"
_NAME_IN_FOLDER = "checkpoint.txt"
_LONGEST_HEADER = 1 << 16
# A killed process loses no finished task. A power cut loses at most these seconds of them.
_SYNC_INTERVAL = 5.0


class Checkpoint:
    """Opens the file, or starts it. One from another batch is refused, and left as it is."""

    def __init__(self, path: Any, plan: Plan) -> None:
        self._path, self._plan, self._synced = as_path(path), plan, time.monotonic()
        identity = _identify(plan)
        with self._reporting():
            if self._path.is_dir():
                self._path /= _NAME_IN_FOLDER
            if not self._path.is_file() or self._path.stat().st_size == 0:
                with replacing(self._path) as temporary:
                    temporary.write_text(json.dumps({"format": _FORMAT, "of": identity}) + "\n")
            with open(self._path, "rb") as file:
                self._check(file.readline(_LONGEST_HEADER), identity)
                file.seek(-1, os.SEEK_END)
                self._torn = file.read() != b"\n"

    def read(self) -> Iterator[tuple[int, list[Fit]]]:
        """Each sound record, one at a time. Two runs at once may both have written a task."""
        with self._reporting(), open(self._path, "rb") as file:
            file.readline()
            for line in file:
                if (record := self._parse(line)) is not None:
                    yield record

    def write(self, task: int, fits: list[Fit]) -> None:
        text = json.dumps({"task": task, "fits": list(map(vars, fits))}, separators=(",", ":"))
        line = b"\n" * self._torn + b"%08x %s\n" % (zlib.crc32(text.encode()), text.encode())
        with self._reporting(), open(self._path, "ab") as file:
            file.write(line)
            file.flush()
            self._torn = False
            if time.monotonic() - self._synced > _SYNC_INTERVAL:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def _check(self, line: bytes, identity: dict[str, str]) -> None:
        try:
            header = json.loads(line)
            theirs = dict(header["of"]) if header["format"] == _FORMAT else None
        except (ValueError, TypeError, KeyError, RecursionError):
            theirs = None
        if theirs is None:
            raise InputError(f"{self._path} exists and is not a checkpoint. Give another path.")
        changed = [name for name in identity | theirs if theirs.get(name) != identity.get(name)]
        if changed:
            causes = ["model"] if "model" in changed else [c for c in changed if c != "tasks"]
            raise InputError(
                f"The checkpoint {self._path} is from another batch, which differs in: "
                f"{', '.join(causes or changed)}. Delete it to start again, or give another path."
            )

    def _parse(self, line: bytes) -> tuple[int, list[Fit]] | None:
        check, _, text = line.rstrip().partition(b" ")
        if check != b"%08x" % zlib.crc32(text):
            return None
        try:
            record = json.loads(text)
            task, fits = record["task"], [Fit(**fields) for fields in record["fits"]]
            sound = task in range(self._plan.task_count) and len(fits) == len(self._plan.fits(task))
        except (ValueError, TypeError, KeyError):
            return None
        return (task, fits) if sound else None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Cannot use the checkpoint {self._path}: {cause}.") from None


def _identify(plan: Plan) -> dict[str, str]:
    job = plan.job
    parts = {
        "spmarket's version": spmarket.__version__,
        "model": job.model.__name__,
        "formula": job.formula,
        "data": plan.table,
        "by": plan.by,
        "window": job.window,
        "step": job.step,
        "tasks": plan.bounds,
        **job.arguments,
        **{f"fit_options[{name!r}]": value for name, value in job.options.items()},
    }
    return {name: digest(value) for name, value in parts.items()}
