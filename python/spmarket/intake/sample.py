"""The rows that a model can use, as arrays, with an account of the rest."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from spcore.arrays import Bools, Floats, Ints
from spmarket.exceptions import DroppedRowsWarning, InputError, counted, listing
from spmarket.intake.design import Design, formula_column
from spmarket.intake.formula import ParsedFormula, parse_formula
from spmarket.intake.table import get_column, is_missing
from spmarket.remarks import Remarks

# A column that keeps less than this share of its length beside the earlier ones adds nothing.
_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Sample:
    """`design.x` and `design.y` hold the table's `rows`, in the table's order.

    `dropped` has the user's index, and each unused row's position (`row`) and `reason`.
    """

    design: Design
    rows: Ints
    dropped: pd.DataFrame


def take_sample(
    formula: Any,
    table: pd.DataFrame,
    remarks: Remarks,
    *,
    unusable: Mapping[str, Bools] | None = None,
    reserved: Collection[str] | Callable[[str], bool] = (),
    spare_rows: int = 2,
    fate: str = "left out",
) -> Sample:
    """Evaluate the formula, drop the rows that cannot be used, and check that a fit is possible.

    `unusable` maps the model's own reasons ("missing store") to rows. A coefficient whose name
    is `reserved` for another parameter becomes beta[name]. `spare_rows` are needed beyond one for
    each coefficient. `fate` tells the user what became of the dropped rows.
    """
    parsed = parse_formula(formula)
    columns = [get_column(table, name, "the formula") for name in parsed.columns]
    reasons = np.zeros(len(table), dtype=np.int32)
    legend = [""]

    def drop(rows: Ints, reason: str) -> None:
        reasons[rows[reasons[rows] == 0]] = len(legend)
        legend.append(reason)

    for reason, bad in (unusable or {}).items():
        drop(np.flatnonzero(bad), reason)
    for column in columns:
        drop(np.flatnonzero(is_missing(column)), f"missing {column.name}")
        if column.dtype.kind == "f":
            infinite = np.isinf(column.to_numpy(dtype=float, na_value=np.nan))
            drop(np.flatnonzero(infinite), f"infinite {column.name}")

    # Levels and centres must come from the rows that stay, so evaluate again after each loss.
    while len(rows := np.flatnonzero(reasons == 0)):
        design = _design(parsed, columns, rows)
        if not (faults := design.faults()):
            break
        for reason, bad in faults.items():
            drop(rows[bad], reason)

    lost = np.flatnonzero(reasons)
    dropped = pd.DataFrame(
        {"row": lost, "reason": np.array(legend, dtype=object)[reasons[lost]]}, table.index[lost]
    )
    if len(rows) == 0:
        raise InputError(f"No row can be used: {count_reasons(dropped)}.")
    is_reserved = reserved if callable(reserved) else reserved.__contains__
    design = design.named(lambda name: f"beta[{name}]" if is_reserved(name) else name)
    if len(rows) < len(design.names) + spare_rows:
        raise InputError(
            f"Too few rows: {counted(len(rows), 'usable row')} cannot estimate the terms "
            f"{listing(design.names, 12)}; at least {len(design.names) + spare_rows} are needed."
            + (f" Dropped: {count_reasons(dropped)}." if len(lost) else "")
        )
    check_rank(design.x, design.y, design.names, design.response_name)
    if len(lost):
        remarks.warn(
            DroppedRowsWarning,
            f"{len(lost):,} of {len(table):,} rows {'was' if len(lost) == 1 else 'were'} {fate}: "
            f"{count_reasons(dropped)}. The result's `dropped` lists them.",
        )
    return Sample(design, rows, dropped)


def count_reasons(dropped: pd.DataFrame) -> str:
    counts = dropped["reason"].value_counts()
    return "; ".join(f"{count:,} with {reason}" for reason, count in counts.items())


def check_rank(x: Floats, y: Floats, names: Sequence[str], response: str) -> None:
    """Refuse collinear terms, and a response that leaves nothing to explain."""
    if np.ptp(y) <= 1e-13 * np.abs(y).max():
        raise InputError(f"The response {response!r} is constant, so there is nothing to explain.")
    stacked = np.asfortranarray(np.column_stack([x, y]))
    stacked /= np.maximum(np.abs(stacked).max(axis=0), np.finfo(float).tiny)
    triangle = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
    lengths = np.linalg.norm(triangle, axis=0)
    redundant = np.flatnonzero(np.abs(triangle.diagonal()) <= _COLLINEAR * lengths)
    if len(redundant) == 0:
        return
    last = int(redundant[0])
    if lengths[last] == 0:
        raise InputError(f"The term {names[last]!r} is zero in every usable row; remove it.")
    shares = np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last])) * lengths[:last]
    sources = listing([names[j] for j in range(last) if shares[j] > 1e-7 * lengths[last]], 12)
    if last == len(names):
        raise InputError(f"The response {response!r} is an exact combination of {sources}.")
    raise InputError(
        f"The terms are collinear: {names[last]!r} is a combination of {sources}. "
        "Remove one of them from the formula."
    )


def _design(formula: ParsedFormula, columns: Sequence[pd.Series], rows: Ints) -> Design:
    kept = [column if len(rows) == len(column) else column.iloc[rows] for column in columns]
    values = {column.name: formula_column(column, formula) for column in kept}
    return Design(formula.text, pd.DataFrame(values, index=kept[0].index, copy=True), ())
