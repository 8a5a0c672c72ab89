import pytest

import spmarket as spm


@pytest.fixture(scope="session")
def bay(real_data):
    """The Bay Area flows, zeros included, with both sets of coordinates."""
    flows, stations, zones = (
        real_data(f"bay_bikeshare/{n}.csv") for n in ("flows", "stations", "zones")
    )
    return flows.merge(stations, on="station").merge(zones, on="zip", suffixes=("", "_zip"))


@pytest.fixture(scope="session")
def bay_model():
    def build(table, **options):
        places = {"store_coords": ("east", "north"), "zone_coords": ("east_zip", "north_zip")}
        formula = "log(trips) ~ log(distance) + log(dock_count)"
        with pytest.warns(spm.DroppedRowsWarning, match="zero or negative trips"):
            return spm.Gravity(formula, table, store="station", zone="zip", **places | options)

    return build


@pytest.fixture(scope="session")
def model_of():
    """The model of a table with the simulator's columns."""
    attrs = spm.simulate.gravity(zones=10).attrs

    def build(table, formula=attrs["formula"], **options):
        return spm.Gravity(formula, table, **attrs["arguments"] | options)

    return build
