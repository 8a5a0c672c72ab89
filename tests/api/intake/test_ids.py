import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.ids import encode_ids, locate_ids


def test_spellings_of_one_id_are_one_id():
    codes, labels = encode_ids(
        pd.Series([7, "7", 7.0, " 7.0", "007", "b", None, "", 10], dtype=object)
    )
    assert labels.tolist() == ["007", 7, 10, "b"]
    assert codes.tolist() == [1, 1, 1, 1, 0, 3, -1, -1, 2]


def test_lost_leading_zeros_match_only_when_unambiguous():
    assert locate_ids([1234, 2.0, 9], pd.Index(["02", "01234"])).tolist() == [1, 0, -1]
    assert locate_ids([7], pd.Index(["07", "007"])).tolist() == [-1]
    assert locate_ids(["07", "7"], pd.Index([7])).tolist() == [-1, 0]


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (("lat", "lon"), ("lon", "lat")),
        (("Store Longitude", "Store Latitude"), ("Store Longitude", "Store Latitude")),
        (("zoneLat", "zoneLng"), ("zoneLng", "zoneLat")),
        (("slat", "slon"), ("slon", "slat")),
        (("x", "y"), None),
        (("flat", "along"), None),
    ],
)
def test_names_say_whether_coordinates_are_degrees(names, columns):
    found = Coordinates.find(pd.DataFrame(columns=names), names, None)
    assert (found.geographic, found.columns) == (columns is not None, columns or names)


@pytest.mark.parametrize(
    ("columns", "geographic", "message"),
    [
        ({"lon": [10.0], "lat": [95.0]}, None, "latitude cannot exceed 90"),
        ({"x": [484_668.0], "y": [40.0]}, True, "geographic=False"),
        ({"x": [np.inf], "y": [40.0]}, None, "finite"),
        ({"x": ["12,5"], "y": [40.0]}, None, "must hold numbers"),
    ],
)
def test_impossible_coordinates_are_refused(columns, geographic, message):
    table = pd.DataFrame(columns)
    with pytest.raises(spm.InputError, match=message):
        Coordinates.find(table, tuple(columns), geographic).read(table)
