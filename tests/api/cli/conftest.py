import shutil
import subprocess
import sys
import sysconfig
from typing import NamedTuple

import pytest

from spmarket.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """The command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def command():
    """The installed command; in a tree that is only built in place, the module."""
    script = shutil.which("spmarket", path=sysconfig.get_path("scripts"))
    return [script] if script else [sys.executable, "-m", "spmarket"]


@pytest.fixture
def run_installed(command, tmp_path):
    def call(*words):
        done = subprocess.run(
            [*command, *map(str, words)], cwd=tmp_path, capture_output=True, text=True
        )
        return Outcome(done.returncode, done.stdout, done.stderr)

    return call
