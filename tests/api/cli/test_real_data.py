import shlex

import pytest

import spmarket as spm

# The folder, the command, and the reference log-likelihood where there is one.
CASES = {
    "lucas": (
        "lucas_house",
        "error houses.csv --weights neighbours.csv --unit id --coords x,y"
        " --formula 'log(price) ~ age + I(age**2) + log(lotsize) + rooms + log(TLA) + beds'",
        -9812.625769,
    ),
    "flows": (
        "bay_bikeshare",
        "gravity flows.csv --join stations.csv --join zones.csv --store station --zone zip"
        " --store-coords station_east,station_north --zone-coords zip_east,zip_north"
        " --formula 'log(trips) ~ log(distance) + log(dock_count)' --fix neighbors=34 --fix "
        "decay=1",
        -8763.125965,
    ),
    "produc": (
        "produc",
        "panel panel.csv --join states.csv --weights neighbours.csv --unit state --time year"
        " --coords lon,lat --formula 'log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp'",
        1491.658850,
    ),
    "cheese": (
        "cheese",
        "store-panel panel.csv --join markets.csv --store chain --zone market --time week"
        " --coords lon,lat --formula 'log(volume) ~ log(price) + display' --fix lambda=0",
        -3901.580347,
    ),
    "avocado": (
        "avocado",
        "response organic_share.csv --market market --time week_ending --coords lon,lat"
        " --formula 'log(share) ~ log(relative_price)'",
        None,
    ),
    "fdic": (
        "fdic",
        "potential branches.csv --coords lon,lat --formula 'deposits ~ main_office'",
        None,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_real_data_runs_from_the_command_line(case, run, real_folder):
    folder, line, loglik = CASES[case]
    words = [
        real_folder / folder / word if word.endswith(".csv") else word for word in shlex.split(line)
    ]
    done = run("fit", *words, "--out", "out")
    assert (done.status, done.err) == (0, "")
    result = spm.load("out/model.spm")
    assert result.converged
    assert loglik is None or result.loglik == pytest.approx(loglik, abs=2e-6)
