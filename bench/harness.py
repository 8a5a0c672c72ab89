"""What a benchmark case is made of. A file in cases/ defines `case(small: bool) -> Case`."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# Figures to compare, such as {"loglik": ...}. A "seconds" entry replaces the measured time: for
# work that times itself, or whose cost is a rate.
Answer = Mapping[str, float]


class Unavailable(Exception):
    """A peer or a data set is not on this machine."""


@dataclass(frozen=True)
class Contender:
    """`prepare` imports and makes the data, untimed, and returns the work to time.

    At full size each runs in a process of its own; with `backends`, once on each sparse back end.
    """

    name: str
    prepare: Callable[[], Callable[[], Answer]]
    peer: bool = False
    backends: bool = False
    repeats: int = 5


@dataclass(frozen=True)
class Ratio:
    """The time of `slow` over that of `fast`, and its target if it has one. With a `label` it
    appears in the plot."""

    slow: str
    fast: str
    at_least: float | None = None
    at_most: float | None = None
    label: str | None = None


@dataclass(frozen=True)
class Agreement:
    """Two answers must be within `tolerance`; with `or_higher`, ours may be any amount above."""

    ours: str
    peer: str
    key: str
    tolerance: float
    or_higher: bool = False


@dataclass(frozen=True)
class Case:
    """`one_thread` says which of the machine's rates a kernel's own is compared with."""

    title: str
    contenders: Sequence[Contender]
    ratios: Sequence[Ratio] = ()
    agreements: Sequence[Agreement] = ()
    memory_gb: Mapping[str, float] = field(default_factory=dict)
    one_thread: bool = False


def real_data(name: str) -> pd.DataFrame:
    if not (DATA / name).exists():
        raise Unavailable(f"no shared/data/{name}")
    return pd.read_csv(DATA / name)


def run_r(script: str, tables: Mapping[str, pd.DataFrame], *arguments: str) -> Answer:
    """Run peers/SCRIPT in a folder that holds each table as NAME.csv; its last line is JSON."""
    if shutil.which("Rscript") is None:
        raise Unavailable("no Rscript")
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        command = ["Rscript", str(Path(__file__).resolve().parent / "peers" / script), *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if "there is no package called" in done.stderr:
        raise Unavailable("an R package is not installed")
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])
