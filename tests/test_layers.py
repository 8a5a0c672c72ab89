import ast
import subprocess
import sys
from pathlib import Path

import pytest

from spmarket.registry import FAMILIES

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {family.model.__module__.split(".")[1] for family in FAMILIES.values()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers_of_another_family(package, prefix):
    return {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        for name in imports(path)
        if name.startswith(prefix)
        and name.split(".")[1] in FOLDERS - {path.relative_to(package).parts[0]}
    }


def test_the_core_imports_numpy_and_scipy_only():
    used = {
        name.split(".")[0] for path in (ROOT / "spcore").rglob("*.py") for name in imports(path)
    }
    assert used - sys.stdlib_module_names == {"numpy", "scipy", "sksparse", "spcore"}


def test_only_the_lists_of_families_import_a_family():
    importers = importers_of_another_family(ROOT / "python" / "spmarket", "spmarket.")
    assert importers == {"__init__.py", "registry.py", "simulate.py"}


def test_a_family_uses_no_other_family_of_the_core():
    for package in (ROOT / "spcore", ROOT / "python" / "spmarket"):
        importers = importers_of_another_family(package, "spcore.")
        assert importers <= {"__init__.py"}


@pytest.mark.parametrize("folder", sorted(FOLDERS))
def test_every_family_has_the_same_files(folder):
    files = {path.stem for path in (ROOT / "python" / "spmarket" / folder).glob("*.py")}
    assert {"intake", "model", "prediction", "result", "plots", "simulate"} <= files
    assert (ROOT / "docs" / f"{folder}.md").exists()
    assert (ROOT / "bench" / "studies" / "designs" / f"{folder}.py").exists()


def test_kernels_know_nothing_of_python():
    sources = list((ROOT / "csrc" / "kernels").rglob("*.[ch]pp"))
    includes = [
        line
        for path in sources
        for line in path.read_text().splitlines()
        if line.startswith("#include")
    ]
    assert includes
    assert not [
        line
        for line in includes
        if any(word in line for word in ("pybind11", "Python.h", "bindings/"))
    ]


@pytest.mark.parametrize(
    ("package", "unwanted"),
    [
        ("spcore", "pandas spmarket formulaic"),
        (
            "spmarket",
            "matplotlib jinja2 click tqdm geopandas libpysal dask arviz openpyxl",
        ),
    ],
)
def test_importing_loads_nothing_optional(package, unwanted):
    code = f"import sys, {package}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(unwanted.split()) & set(loaded.stdout.split())
