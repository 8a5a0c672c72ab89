"""The markets and periods of a table, and the part that each term of the formula plays."""

import re
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from spcore.arrays import Ints
from spmarket.exceptions import InputError, counted, listing
from spmarket.intake.design import Design
from spmarket.intake.keys import take_keys
from spmarket.intake.periods import Calendar
from spmarket.intake.sample import Sample, take_sample
from spmarket.intake.terms import find_terms, read_names
from spmarket.remarks import Remarks
from spmarket.space.places import Places, take_places
from spmarket.storable import storable

STRUCTURES = ("full", "temporal", "independent")
_MOST_MARKETING = 20
_RESERVED = re.compile(
    r"lambda|sigma_market|rho|sigma|(mean|endogeneity|rho|sigma|loading|sigma_slope)\[.*\]"
)


@storable("response.panel")
@dataclass(frozen=True, eq=False)
class Panel:
    """Row i of the design is in place market[i], in period period[i] of the calendar.

    `marketing` and `random_slopes` name columns of the design.
    """

    places: Places
    calendar: Calendar
    market_column: Any
    time_column: Any
    market: Ints
    period: Ints
    marketing: tuple[str, ...]
    random_slopes: tuple[str, ...]
    structure: str

    def take(self, rows: Ints) -> "Panel":
        """Some rows, on a calendar that runs from their first period to their last."""
        period, calendar = self.period[rows], self.calendar
        first, last = int(period.min()), int(period.max())
        if (first, last + 1) != (0, len(calendar)):
            origin = calendar.origin + first * calendar.step
            calendar = replace(calendar, origin=origin, labels=calendar.labels[first : last + 1])
        return replace(self, calendar=calendar, market=self.market[rows], period=period - first)


@dataclass(frozen=True)
class Roles:
    """The terms that the user named as controls and as random slopes."""

    controls: tuple[str, ...]
    random_slopes: tuple[str, ...]

    @classmethod
    def read(cls, controls: Any, random_slopes: Any) -> "Roles":
        return cls(read_names(controls, "controls"), read_names(random_slopes, "random_slopes"))

    def columns(self, design: Design) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The design's marketing variables, and those with random slopes."""
        exogenous = find_terms(design, self.controls, "controls")
        marketing = tuple(name for name in design.names if name not in (*exogenous, "Intercept"))
        if not marketing:
            raise InputError(
                "The formula has no marketing variable. Put a price or promotion term on its "
                "right, and leave that out of controls."
            )
        if len(marketing) > _MOST_MARKETING:
            raise InputError(
                f"The formula has {len(marketing)} marketing variables, each with an equation of "
                f"its own, and {_MOST_MARKETING} is the most: {listing(marketing)}. List the "
                "exogenous terms, such as seasons, in controls=."
            )
        return marketing, find_terms(design, self.random_slopes, "random_slopes")


def take_panel(
    formula: str,
    table: pd.DataFrame,
    remarks: Remarks,
    market: Any,
    time: Any,
    structure: str,
    roles: Roles,
    **space: Any,
) -> tuple[Sample, Panel, Ints]:
    """The usable rows, their panel, and the period of each dropped row on its calendar."""
    keys = take_keys(table, {"market": market, "time": time})
    ids, periods, calendar = keys.ids["market"], keys.ids["time"], keys.calendar
    sample = take_cells(formula, table, remarks, keys.unusable)
    places, place = take_places(table, ids, "market", remarks, **space)
    columns = roles.columns(sample.design)
    whole = Panel(places, calendar, market, time, place, periods.codes, *columns, structure)
    lost = periods.codes[sample.dropped["row"].to_numpy()]
    return sample, whole.take(sample.rows), lost - periods.codes[sample.rows].min()


def take_cells(formula: str, table: pd.DataFrame, remarks: Remarks, unusable: Any = None) -> Sample:
    return take_sample(
        formula,
        table,
        remarks,
        unusable=unusable,
        reserved=lambda name: bool(_RESERVED.fullmatch(name)),
        spare_rows=4,
        fate="left out, as unobserved cells",
    )


def describe_cells(panel: Panel) -> str:
    markets, periods = len(panel.places.weights), len(panel.calendar)
    missing = markets * periods - len(panel.market)
    gaps = f", with {counted(missing, 'cell')} unobserved" if missing else ""
    return f"{counted(markets, 'market')} by {counted(periods, 'period')}{gaps}"


def term_label(name: str) -> str:
    """A column of the design as the formula spells it."""
    return name[5:-1] if name.startswith("beta[") and _RESERVED.fullmatch(name[5:-1]) else name
