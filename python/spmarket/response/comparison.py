"""The model beside other estimators, in rolling windows (Bronnenberg and Mahajan's Table 6)."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spmarket.arguments import whole_number
from spmarket.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    counted,
    listing,
)
from spmarket.remarks import warn
from spmarket.response.benchmarks import column_means, iv_slopes, ols_slopes, within_slopes
from spmarket.response.system import System
from spmarket.results.estimates import AT_BOUND
from spmarket.runtime import progress_bar, run_tasks

if TYPE_CHECKING:
    from spmarket.response.model import MarketResponse

METHODS = ("spatial", "ols", "iv")
_DETAILS = "compare(by_window=True) has a note on each."


class Outcome(NamedTuple):
    """One window: `slopes` by name, one for each of METHODS."""

    slopes: dict[str, Floats]
    converged: bool
    at_bound: bool
    note: str


def roll(
    model: "MarketResponse",
    window: int,
    step: int,
    executor: Any,
    progress: bool | None,
    *,
    quiet: bool = False,
) -> pd.DataFrame:
    """A row for each method and window: the slopes, `converged` and `note`."""
    panel = model._panel
    periods, terms = len(panel.calendar), list(panel.marketing)
    if whole_number("window", window) > periods:
        raise InputError(f"window is {window}, but the data has {counted(periods, 'period')}.")
    firsts = range(0, periods - window + 1, whole_number("step", step))
    with progress_bar(progress, "Fitting", len(firsts), "windows") as advance:
        tasks = [_cut(model, first, window) for first in firsts]
        outcomes = run_tasks(_estimate, tasks, executor, advance)
    if not any(outcome.slopes for outcome in outcomes):
        raise InputError(f"No window can be fitted. In the first: {outcomes[0].note}")
    if not quiet:
        _warn_of(outcomes)

    blank = np.full(len(METHODS), np.nan)
    slopes = np.array([[outcome.slopes.get(term, blank) for term in terms] for outcome in outcomes])
    slopes = slopes.transpose(2, 0, 1)
    notes = [outcome.note for outcome in outcomes]
    for rows in slopes[1:]:
        notes += [
            (outcome.note if not outcome.slopes else "not determined" * bool(np.isnan(row).any()))
            for outcome, row in zip(outcomes, rows, strict=True)
        ]
    starts = panel.calendar.labels[list(firsts)]
    index = pd.MultiIndex.from_product([METHODS, starts], names=["method", "window_start"])
    table = pd.DataFrame(slopes.reshape(-1, len(terms)), index, terms)
    fitted = [bool(outcome.slopes) for outcome in outcomes]
    converged = [outcome.converged for outcome in outcomes] + fitted * (len(METHODS) - 1)
    table.insert(len(terms), "converged", converged, allow_duplicates=True)
    table.insert(len(terms) + 1, "note", notes, allow_duplicates=True)
    return table


def average(table: pd.DataFrame, system: System) -> pd.DataFrame:
    """The within-market benchmark, and each method's mean over the windows where it converged."""
    terms = list(system.panel.marketing)
    slopes, converged = table.iloc[:, :-2].to_numpy(), table.iloc[:, -2].to_numpy()
    slopes = np.where(converged[:, None], slopes, np.nan).reshape(len(METHODS), -1, len(terms))
    own = within_slopes(system)
    if lacking := [
        f"{term!r} in {count:,}"
        for term, count in zip(terms, np.isnan(own).sum(axis=0), strict=True)
        if count
    ]:
        warn(
            IdentificationWarning,
            f"`within` leaves out those of the {len(own):,} markets whose own periods do not "
            f"determine a slope: {'; '.join(lacking)}.",
        )
    means = [column_means(values) for values in (own, *slopes)]
    result = pd.DataFrame(means, pd.Index(["within", *METHODS], name="method"), terms)
    if empty := [method for method in METHODS if result.loc[method].isna().any()]:
        warn(IdentificationWarning, f"No window determines all of {listing(empty)}. {_DETAILS}")
    return result


def _cut(model: "MarketResponse", first: int, count: int) -> "MarketResponse | str":
    try:
        part = model._window(first, count)
    except InputError as error:
        return str(error)
    part._remarks.quiet = True
    return part


def _estimate(model: "MarketResponse | str") -> Outcome:
    if isinstance(model, str):
        return Outcome({}, False, False, model)
    result, system = model.fit(progress=False), model._system
    spatial = result._estimates.values[system.marketing]
    slopes = np.column_stack([spatial, ols_slopes(system), iv_slopes(system, model._field.lag)])
    at_bound = bool(system.still) or AT_BOUND in result._estimates.no_error.values()
    by_name = dict(zip(system.panel.marketing, slopes, strict=True))
    note = " ".join(result.warnings[len(model._remarks.warnings) :])  # dropped rows are old news
    return Outcome(by_name, result.converged, at_bound, note)


def _warn_of(outcomes: list[Outcome]) -> None:
    fitted = [outcome for outcome in outcomes if outcome.slopes]
    calm = [outcome for outcome in fitted if outcome.converged and not outcome.at_bound]
    counts = [
        (IdentificationWarning, len(outcomes) - len(fitted), "cannot be fitted, and are left out"),
        (
            ConvergenceWarning,
            sum(not o.converged for o in fitted),
            "did not converge, and are left out",
        ),
        (BoundaryWarning, sum(o.at_bound for o in fitted), "met a boundary"),
        (IdentificationWarning, sum(bool(o.note) for o in calm), "gave some other warning"),
    ]
    for category, count, what in counts:
        if count:
            warn(category, f"{count:,} of {len(outcomes):,} windows {what}. {_DETAILS}")
