"""The columns that identify a row of a panel: its ids and its period."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from spcore.arrays import Bools
from spmarket.exceptions import InputError
from spmarket.intake.ids import Ids, check_unique, encode_ids
from spmarket.intake.periods import Calendar, encode_periods
from spmarket.intake.table import get_column


class Keys(NamedTuple):
    """`ids` by role; `unusable` maps each reason to the rows that lack a part of their key."""

    ids: dict[str, Ids]
    calendar: Calendar
    unusable: dict[str, Bools]


def take_keys(table: pd.DataFrame, columns: Mapping[str, Any]) -> Keys:
    """`columns` maps each role, "time" among them, to its column. No key may be repeated."""
    given = {role: get_column(table, name, role) for role, name in columns.items()}
    if len(set(columns.values())) < len(columns):
        named = ", ".join(f"{role}={name!r}" for role, name in columns.items())
        raise InputError(f"Each of these needs a column of its own: {named}.")
    ids = {role: encode_ids(column) for role, column in given.items() if role != "time"}
    ids["time"], calendar = encode_periods(given["time"])
    by_column = {name: ids[role] for role, name in columns.items()}
    check_unique(by_column)
    return Keys(
        ids, calendar, {f"missing {name}": key.codes < 0 for name, key in by_column.items()}
    )
