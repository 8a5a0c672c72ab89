import json
import re
import shlex
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from spmarket.cli.options import command_line
from spmarket.registry import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")

SMALL = {
    "error": {"units": 60},
    "gravity": {"zones": 60, "stores": 6},
    "panel": {"units": 30, "periods": 4},
    "store-panel": {"stores": 8, "zones": 12, "periods": 3},
    "response": {"markets": 20, "periods": 5},
    "kriging": {"markets": 16, "periods": 10},
    "potential": {"outlets": 50},
}
FIT = [
    "fit",
    "error",
    "data.csv",
    "--formula",
    "log(sales) ~ log(price)",
    "--coords",
    "x,y",
    "--out",
    "out",
]


def write_untidily(table, path):
    """As a German Excel would: a title, capitals, semicolons, decimal commas, a code page."""
    text = table.rename(columns=lambda name: f" {name.upper()}").to_csv(
        sep=";", decimal=",", index=False
    )
    path.write_bytes(f"Umsätze 2024\n\n{text};;\n".replace("\n", "\r\n").encode("cp1252"))


@pytest.fixture
def data(tmp_path):
    table = spm.simulate.spatial_error(units=50)
    table.to_csv(tmp_path / "data.csv", index=False)
    return table


@pytest.mark.parametrize("family", FAMILIES)
def test_an_untidy_file_becomes_a_report_and_predictions(family, run_installed, tmp_path):
    table = FAMILIES[family].simulate(**SMALL[family])
    formula, arguments = table.attrs["formula"], table.attrs["arguments"]
    expected = FAMILIES[family].model(formula, table, **arguments).fit()
    write_untidily(table, tmp_path / "data.csv")
    write_untidily(table[:7], tmp_path / "new.csv")
    if "retailers" in arguments:
        write_untidily(arguments["retailers"].to_frame(), tmp_path / "retailers.csv")
        arguments = arguments | {"retailers": "retailers.csv"}

    fitted = run_installed(
        *shlex.split(command_line(family, "data.csv", formula, arguments))[1:], "--out", "out"
    )
    assert (fitted.status, fitted.err) == (0 if expected.converged else 3, "")
    estimates = pd.read_csv(tmp_path / "out/estimates.csv", index_col="parameter")
    pd.testing.assert_frame_equal(estimates, expected.to_frame().iloc[:, :4], rtol=1e-6)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count("data:image/png") == len(expected._plots())
    assert (
        page.index('class="finding"')
        < page.index("<img")
        < page.index("<table>")
        < page.index("<h2 id=")
    )
    assert not re.search(r'(src|href)="(?!data:|#)', page)

    assert run_installed("predict", "out/model.spm", "new.csv", "--out", "new.parquet").status == 0
    np.testing.assert_allclose(
        pd.read_parquet(tmp_path / "new.parquet").iloc[:, -4:],
        expected.predict(table[:7]),
        rtol=1e-6,
    )


@pytest.mark.parametrize("family", ["gravity", "potential"])
def test_sites_are_ranked(family, run, tmp_path):
    table = FAMILIES[family].simulate(**SMALL[family])
    result = FAMILIES[family].model(table.attrs["formula"], table, **table.attrs["arguments"]).fit()
    result.save("model.spm")
    xy = ["store_x", "store_y"] if family == "gravity" else ["x", "y"]
    sites = table.drop_duplicates(xy)[:4][[*xy, "size" if family == "gravity" else "traffic"]] + 0.3
    sites.assign(name=list("abcd")).to_csv("sites.csv", index=False)
    assert run("sites", "model.spm", "sites.csv", "--out", "ranked.csv").status == 0
    ranked = pd.read_csv("ranked.csv")
    sales = (
        result.forecast_store(sites).total
        if family == "gravity"
        else result.predict(sites, conditional=True)
    )
    assert ranked["rank"].tolist() == [1, 2, 3, 4]
    assert ranked["name"].tolist() == ["abcd"[i] for i in np.argsort(-sales["mean"].to_numpy())]


def test_the_demo_prints_a_command_that_repeats_it(run):
    demo = run("demo", "error", "--out", "my demo")
    assert demo.status == 0
    assert str(Path("my demo/error/report.html")) in demo.out
    before = Path("my demo/error/estimates.csv").read_text()
    assert run(*shlex.split(demo.out.splitlines()[0])[2:]).status == 0
    assert Path("my demo/error/estimates.csv").read_text() == before


def test_weights_fixed_values_and_geojson(run, data):
    data.rename(columns={"x": "lon", "y": "lat"}).to_csv("data.csv", index=False)
    weights = spm.Weights.knn(data[["x", "y"]], data["unit"], 3)
    pd.DataFrame(np.transpose(weights.matrix.nonzero()) + 1, columns=["from", "to"]).to_csv(
        "edges.csv", index=False
    )
    options = [
        "--coords",
        "lat,lon",
        "--weights",
        "edges.csv",
        "--unit",
        "unit",
        "--fix",
        "log(price)=-1",
        "--fix",
        "lambda=.4",
    ]
    assert run(*FIT, *options).status == 0
    model = spm.SpatialError(FIT[4], data, unit="unit", weights=weights)
    expected = model.fit(fixed={"log(price)": -1, "lambda": 0.4}).predict(
        level=0.8, original_scale=True
    )
    assert (
        run(
            "predict",
            "out/model.spm",
            "data.csv",
            "--original-scale",
            "--level",
            "0.8",
            "--out",
            "p.geojson",
        ).status
        == 0
    )
    feature = json.loads(Path("p.geojson").read_text())["features"][3]
    assert feature["geometry"] == {"type": "Point", "coordinates": data.loc[3, ["x", "y"]].tolist()}
    assert feature["properties"]["upper"] == pytest.approx(expected["upper"][3])


def test_joined_tables_match_by_id_and_dropped_rows_are_reported_by_number(run, data):
    data[["unit", "sales", "price"]].to_csv("data.csv", index=False)
    places = data[["x", "y"]].assign(Unit=data["unit"].map("{:04}".format))
    places.drop([7, 8, 20])[::-1].to_csv("places.csv", index=False)
    done = run(*FIT, "--join", "places.csv")
    assert done.err == "Warning: places.csv has no row for 3 ids in 'unit': 8, 9, 21.\n"
    assert "Rows 9\u201310, 22" in Path("out/report.html").read_text("utf-8")
    expected = spm.SpatialError(FIT[4], data.drop([7, 8, 20]), coords=("x", "y")).fit()
    assert spm.load("out/model.spm").loglik == expected.loglik


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*FIT, "--formula", "sales ~ prise"], "Did you mean 'price'?"),
        ([*FIT, "--coords", "x"], "two columns"),
        ([*FIT, "--fix", "lambda"], "such as lambda=0.5"),
        ([*FIT, "--fix", "lambda=2"], "lambda must lie in"),
        ([*FIT, "--weights", "data.csv"], "--unit"),
        ([*FIT, "--out", "data.csv"], "Cannot write"),
        ([*FIT[:5], "--out", "out"], "pass --weights, or --coords lon,lat"),
        ([*FIT[:2], "date.csv", *FIT[3:]], "Did you mean 'data.csv'?"),
        (["fit", "gravty"], "gravity"),
        (["predict", "data.csv", "data.csv", "--out", "p.csv"], "not a saved spmarket model"),
        (["predict", "model.spm", "data.csv", "--out", "p.xls"], "must end in"),
        (["predict", "model.spm", "data.csv", "--out", "data.csv"], "would be overwritten"),
        (
            ["predict", "model.spm", "data.csv", "--out", "p.csv", "--conditional"],
            "potential model",
        ),
        (["sites", "model.spm", "data.csv", "--out", "p.csv"], "gravity or potential"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(run, data, words, message):
    spm.SpatialError(FIT[4], data, coords=("x", "y")).fit().save("model.spm")
    done = run(*words)
    assert done.status == 2
    assert message in done.err
    assert done.err.count("Error") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["data.csv", "model.spm"]


def test_a_fit_that_does_not_converge_still_writes(run, data, monkeypatch):
    monkeypatch.setattr("spcore.surface._MAX_ROUNDS", 0)
    done = run(*FIT)
    assert done.status == 3
    assert "did not converge" in done.out
    assert "did not converge" in Path("out/report.html").read_text("utf-8")
    assert not spm.load("out/model.spm").converged


def test_markup_formulas_and_code_stay_inert(run, data):
    hostile = ["<script>alert(1)</script>", "=HYPERLINK(1)", r"$\nonsense{$"]
    table = data.assign(kind=np.resize(hostile, 50)).rename(
        columns={"price": "=cmd", "sales": r"$\bad<b>$"}
    )
    table.to_csv("data.csv", index=False)
    assert run(*FIT, "--formula", r"`$\bad<b>$` ~ `=cmd` + kind").status == 0
    page = Path("out/report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "<b>" not in page
    assert run("predict", "out/model.spm", "data.csv", "--out", "p.csv").status == 0
    for name in ("out/estimates.csv", "p.csv"):
        cells = pd.read_csv(name, header=None, dtype=str).stack().dropna()
        assert cells.str.startswith("'=").any()
        assert not cells.str.startswith("=").any()

    done = run(*FIT, "--formula", "income ~ I(open('made', 'w').write('x') + y)")
    assert (done.status, Path("made").exists()) == (2, False)


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["demo"],
        ["fit"],
        ["predict"],
        ["sites"],
        ["batch"],
        ["fit", "gravity"],
        ["batch", "response"],
    ],
)
def test_help_has_an_example(run, words):
    done = run(*words, "--help")
    assert done.status == 0
    assert re.search(r"Examples?:\n +spmarket " + " ".join(words), done.out)


def test_a_killed_batch_resumes_and_gives_the_serial_table(command, run, tmp_path):
    table = pd.concat(
        spm.simulate.market_response(markets=20, periods=60, variables=1, seed=seed).assign(
            product=name
        )
        for seed, name in enumerate("abcd")
    )
    table.to_csv("data.csv", index=False)
    formula, arguments = (
        "log(share) ~ log(price)",
        {"market": "market", "time": "week", "coords": ("east", "north")},
    )
    words = ["batch", *shlex.split(command_line("response", "data.csv", formula, arguments))[2:]]
    words += ["--by", "product", "--window", "6", "--out", "out"]
    checkpoint = Path("out/checkpoint.txt")
    with subprocess.Popen([*command, *words]) as process:
        while process.poll() is None and (
            not checkpoint.exists() or checkpoint.read_text().count("\n") < 2
        ):
            time.sleep(0.01)
        process.kill()
    assert not Path("out/estimates.csv").exists()
    kept = checkpoint.read_text().rpartition("\n")[0]

    resumed = run(*words)
    assert "220 fits: 0 failed" in resumed.out
    assert checkpoint.read_text().startswith(kept)
    with warnings.catch_warnings(action="ignore"):
        expected = spm.fit_many(
            spm.MarketResponse, formula, table, by="product", window=6, threads=1, **arguments
        )
    np.testing.assert_array_equal(
        spm.read_table("out/estimates.csv")["estimate"], expected["estimate"]
    )
    other = run(*words, "--window", "7")
    assert (other.status, "checkpoint" in other.err) == (2, True)


def test_a_batch_runs_on_a_scheduler(run, data):
    distributed = pytest.importorskip("distributed")
    data.assign(half=data["unit"] % 2).to_csv("data.csv", index=False)
    words = ["batch", *FIT[1:], "--by", "half"]
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "protocol": "tcp://",
        "processes": False,
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        assert run(*words, "--scheduler", cluster.scheduler_address).status == 0
    assert run(*words, "--out", "here").status == 0
    assert Path("out/estimates.csv").read_text() == Path("here/estimates.csv").read_text()
