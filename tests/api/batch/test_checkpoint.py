import json
import subprocess
import sys

import pandas as pd
import psutil
import pytest

import spmarket as spm
from spmarket.digest import digest


@pytest.fixture(scope="module")
def finished(batch, tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "new folder" / "run.txt"
    batch(checkpoint=path)
    return path.read_bytes()


@pytest.fixture
def path(finished, tmp_path):
    (tmp_path / "run.txt").write_bytes(finished)
    return tmp_path / "run.txt"


@pytest.fixture
def resume(batch, watched, serial, same):
    """Checks that the table is the serial one, and returns how many fits it took."""

    def run(path, **options):
        fits = []
        same(batch(model=watched(fits.append), checkpoint=path, **options), serial)
        return len(fits)

    return run


def test_a_finished_batch_is_not_fitted_again(resume, path, finished):
    assert resume(path) == 0
    unchanged = {"structure": "full", "coords": ["east", "north"], "by": ["product"]}
    assert resume(path, fit_options={"seed": 0, "threads": 2}, **unchanged) == 0
    assert path.read_bytes() == finished


def test_it_is_plain_text(finished):
    header, *lines = finished.decode("ascii").splitlines()
    assert json.loads(header)["format"] == "spmarket checkpoint"
    assert [json.loads(line[9:])["task"] for line in lines] == list(range(18))


def test_torn_damaged_and_repeated_lines(resume, path, finished):
    lines = finished.splitlines(keepends=True)
    lines[3] = lines[3].replace(b'"estimates":[-', b'"estimates":[')
    path.write_bytes(b"".join([*lines[:-1], lines[5], b"\0\xff\n", lines[-1][:-20]]))
    assert resume(path) == 2
    assert resume(path) == 0


def test_a_folder_or_an_empty_file_will_do(resume, tmp_path):
    (tmp_path / "checkpoint.txt").touch()
    assert (resume(tmp_path), resume(tmp_path / "checkpoint.txt")) == (18, 0)


def test_an_interrupted_batch_keeps_what_it_finished(batch, watched, resume, tmp_path):
    fits = []

    def interrupt(model):
        if len(fits) == 7:
            raise KeyboardInterrupt
        fits.append(model)

    with pytest.raises(KeyboardInterrupt):
        batch(model=watched(interrupt), checkpoint=tmp_path)
    assert resume(tmp_path) == 11


def test_failures_and_warnings_are_kept(batch, products, watched, same, tmp_path):
    data = products.assign(share=products["share"].where(products["product"] != "b", 1.0))
    data.loc[0, "share"] = 0
    runs, fits = [], []
    for model in (spm.MarketResponse, watched(fits.append)):
        with pytest.warns(spm.SpmarketWarning) as given:
            table = batch(data, model, window=None, checkpoint=tmp_path)
        assert [w.category for w in given] == [spm.DroppedRowsWarning, spm.FailedFitWarning]
        runs.append((table, [str(w.message) for w in given]))
    same(runs[0][0], runs[1][0])
    assert runs[0][1] == runs[1][1]
    assert not fits


def test_a_lack_of_memory_is_tried_again(batch, watched, resume, tmp_path):
    failures = [MemoryError()]

    def starve(model):
        if failures:
            raise failures.pop()

    with pytest.warns(spm.FailedFitWarning, match="The first: MemoryError$"):
        batch(model=watched(starve), checkpoint=tmp_path)
    assert resume(tmp_path) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"formula": "share ~ log(price)"}, "formula"),
        ({"window": 5}, "window"),
        ({"step": 2}, "step"),
        ({"by": ["product", "market"]}, "by"),
        ({"structure": "temporal"}, "structure"),
        ({"fit_options": {"fixed": {"rho": 0.1}}}, r"fit_options\['fixed'\]"),
        ({"fit_options": {"seed": 1}}, r"fit_options\['seed'\]"),
        ({"weights": spm.Weights([[0, 1], [1, 0]], [1, 2])}, "weights"),
    ],
)
def test_other_options_are_refused(batch, path, finished, options, cause):
    with pytest.raises(spm.InputError, match=f"another batch, which differs in: {cause}\\. Delete"):
        batch(checkpoint=path, **options)
    assert path.read_bytes() == finished


def test_other_data_or_another_release_is_refused(batch, products, path, monkeypatch):
    data = products.copy()
    data.loc[400, "price"] *= 1 + 1e-15
    with pytest.raises(spm.InputError, match="differs in: data"):
        batch(data, checkpoint=path)
    monkeypatch.setattr(spm, "__version__", "99")
    with pytest.raises(spm.InputError, match="differs in: spmarket's version"):
        batch(checkpoint=path)


@pytest.mark.parametrize("content", [b"week,sales\n1,2\n", b"[1]\n", b'{"format": 1}', b"\x80\x04"])
def test_someone_else_s_file_is_left_alone(batch, path, content):
    path.write_bytes(content)
    with pytest.raises(spm.InputError, match="is not a checkpoint"):
        batch(checkpoint=path)
    assert path.read_bytes() == content
    with pytest.raises(spm.InputError, match="Cannot write"):
        batch(checkpoint=path / "inside")


def test_digests_tell_apart_what_a_fit_would():
    geopandas = pytest.importorskip("geopandas")

    def values():
        table, ring = pd.DataFrame({"a": ["x", "y"]}), [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
        yield from (table, table[::-1], table.set_axis([5, 6]), table.set_axis(["b"], axis=1))
        yield from (table.astype(pd.CategoricalDtype(list(levels))) for levels in ("xy", "yx"))
        yield from (table.assign(a=[[1], [last]]) for last in (2, 3))
        for y, crs in ((1, 4326), (1 + 1e-12, 4326), (1, 3857)):
            yield geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([0], [y]), crs=crs)
        yield from (spm.Weights(ring, ids) for ids in ([1, 2, 3], [1, 2, 4]))
        yield from (spm.Weights(ring, [1, 2, 3], False), ["ab", "c"], ["a", "bc"], [["a"], "bc"])

    digests = list(map(digest, values()))
    assert len(set(digests)) == len(digests)
    assert digests == list(map(digest, values()))


# No __main__ guard. This process stalls in its first fit, and its worker in its sixth.
SCRIPT = """
import os, time
import pandas as pd
import spmarket as spm

with open("starts", "a") as file:
    file.write("x")
main = os.getpid()

class MarketResponse(spm.MarketResponse):
    def fit(self, *, fixed=None, seed=0, threads=None, progress=None):
        if os.getpid() == main or len(open("checkpoint.txt").readlines()) > 5:
            time.sleep(600)
        return super().fit(fixed=fixed, seed=seed, threads=threads, progress=progress)

spm.fit_many(
    MarketResponse, "log(share) ~ log(price)", pd.read_parquet("data.parquet"), by="product",
    window=4, market="market", time="week", coords=("east", "north"), checkpoint=".", threads=2,
)
"""


def test_a_killed_script_resumes_and_leaves_no_worker(products, resume, until, tmp_path):
    pd.DataFrame(dict(products.items())).to_parquet(tmp_path / "data.parquet")
    (tmp_path / "script.py").write_text(SCRIPT)
    path = tmp_path / "checkpoint.txt"

    def kept():
        return path.read_bytes().count(b"\n") - 1 if path.exists() else 0

    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    script = subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path)
    try:
        until(lambda: kept() >= 5 or script.poll() is not None)
        children = psutil.Process(script.pid).children()
    finally:
        script.kill()
        script.wait()
    until(lambda: all(map(ended, children)))
    assert children
    assert (tmp_path / "starts").read_text() == "x"
    done = kept()
    assert 5 <= done < 18
    assert resume(path) == 18 - done
