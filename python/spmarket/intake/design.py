"""Evaluating a formula on a table, at the fit and again on new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from spcore.arrays import Bools, Floats
from spmarket.exceptions import InputError, listing
from spmarket.intake.evaluation import Evaluation
from spmarket.intake.formula import ParsedFormula, parse_formula
from spmarket.intake.ids import locate_ids
from spmarket.intake.table import as_numbers, get_column, is_missing, is_text, name_rows
from spmarket.storable import storable


@storable("design")
@dataclass(frozen=True, eq=False)
class Design:
    """A formula with the rows that it was fitted on.

    `frame` holds the formula's columns in those rows, on the user's index. Levels, centres and
    knots are learned from it again when needed, so no state of formulaic's is ever saved.
    `names` label the columns of X.
    """

    formula: str
    frame: pd.DataFrame
    names: tuple[str, ...]

    @property
    def parsed(self) -> ParsedFormula:
        return parse_formula(self.formula)

    @property
    def response_name(self) -> str:
        return str(self.parsed.left[0])

    @cached_property
    def _right(self) -> Evaluation:
        return Evaluation(self.formula, "right", self.frame)

    @cached_property
    def _left(self) -> Evaluation:
        return Evaluation(self.formula, "left", self.frame)

    @property
    def x(self) -> Floats:
        return self._right.values

    @property
    def y(self) -> Floats:
        return self._left.values[:, 0]

    @property
    def spec(self) -> ModelSpec:
        """formulaic's account of the right side: which term made which columns, from what."""
        return self._right.spec

    def faults(self) -> dict[str, Bools]:
        """The rows of `frame` that have no value, by reason."""
        if len(self._left.names) != 1:
            raise InputError(f"The response {self.response_name!r} must be one column of numbers.")
        return self._left.faults | self._right.faults

    def named(self, label: Callable[[str], str]) -> "Design":
        """The same design, its names made from formulaic's."""
        design = Design(self.formula, self.frame, tuple(map(label, self._right.names)))
        design.__dict__.update(_left=self._left, _right=self._right)
        return design

    def matrix(self, table: pd.DataFrame, *, allow_missing: bool = False) -> Floats:
        """X for new rows. A row that has none is an error, or with `allow_missing` all NaN."""
        return self._evaluate("right", self.parsed.regressor_columns, table, allow_missing)

    def response(self, table: pd.DataFrame) -> Floats:
        """y for new rows, NaN where there is none."""
        return self._evaluate("left", self.parsed.response_columns, table, True)[:, 0]

    def _evaluate(
        self, side: str, columns: Sequence[str], table: pd.DataFrame, allow_missing: bool
    ) -> Floats:
        fitted = self._left if side == "left" else self._right
        given = [get_column(table, name, "the formula") for name in columns]
        faults = {f"missing {column.name}": is_missing(column) for column in given}
        usable = ~np.logical_or.reduce([np.zeros(len(table), bool), *faults.values()])
        values = np.full((len(table), len(fitted.names)), np.nan)
        if usable.any():
            frame = pd.DataFrame(
                {column.name: self._conform(column[usable]) for column in given},
                index=range(usable.sum()),
            )
            evaluation = Evaluation(self.formula, side, frame, fitted)
            values[usable] = evaluation.values
            for reason, bad in evaluation.faults.items():
                faults[reason] = np.zeros(len(table), bool)
                faults[reason][usable] = bad
        for reason, bad in faults.items():
            if bad.any() and not allow_missing:
                raise InputError(f"Cannot predict for {name_rows(table.index, bad)}: {reason}.")
            values[bad] = np.nan
        return values

    def _conform(self, column: pd.Series) -> Any:
        """New values of a column, in the type and the levels of the fitted ones."""
        fitted = self.frame[column.name]
        if column.name not in self._levels:
            if fitted.dtype.kind not in "fb":
                return column.array
            return as_numbers(column).astype(fitted.dtype)
        levels = self._levels[column.name]
        places = locate_ids(column, pd.Index(levels))
        if (places < 0).any():
            raise InputError(
                f"Column {column.name!r} has the new level {listing(column[places < 0].unique())}. "
                f"The model knows {listing(levels, 12)}."
            )
        return levels[places]

    @cached_property
    def _levels(self) -> dict[Any, Any]:
        """The distinct values of each column that the formula treats as a category."""
        if self._right.is_plain:
            return {}
        factors = [
            factor.replace(" ", "").replace("`", "")
            for factor, (kind, _) in self.spec.encoder_state.items()
            if kind.value == "categorical"
        ]
        return {
            name: column.drop_duplicates().array
            for name, column in self.frame.items()
            for bare in [str(name).replace(" ", "")]
            if any(f == bare or f.startswith((f"C({bare})", f"C({bare},")) for f in factors)
        }


def formula_column(column: pd.Series, formula: ParsedFormula) -> Any:
    """A complete column in a type that formulaic reads as the user means it."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.name not in formula.numeric_columns:
        return column.cat.remove_unused_categories().array
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=bool)
    wrapped = any(
        f"C({spelling}" in formula.text.replace(" ", "")
        for bare in [str(column.name).replace(" ", "")]
        for spelling in (f"{bare})", f"{bare},", f"`{bare}`")
    )
    if column.dtype.kind in "iu" and wrapped:
        return column.to_numpy(dtype=np.int64)
    # Integers become floats, or a power of one could wrap around.
    if column.dtype.kind in "fiu" or column.name in formula.numeric_columns:
        return as_numbers(column)
    if not is_text(column):
        return column.array
    codes, distinct = pd.factorize(column)
    if pd.api.types.infer_dtype(distinct) in ("decimal", "mixed-integer-float"):
        return as_numbers(column)
    levels = pd.Series([str(value).strip() for value in distinct], dtype=object)
    numeric = levels.str.fullmatch(r"[-+$€£]?\s?\d[\d.,\s]*([eE][-+]?\d+)?\s?[%$€£]?")
    if not wrapped and not numeric.all() and numeric.to_numpy()[codes].mean() > 0.8:
        stray = ~numeric.to_numpy()[codes]
        raise InputError(
            f"Column {column.name!r} holds numbers, but also {listing(levels[~numeric])} in "
            f"{name_rows(column.index, stray)}. Correct those, or write C({column.name}) if these "
            "are categories."
        )
    if not wrapped and numeric.all() and len(levels) > 20:
        raise InputError(
            f"Column {column.name!r} holds numbers stored as text, such as {listing(levels, 3)}. "
            f"Convert it to numbers, or write C({column.name}) if these are categories."
        )
    return pd.array(levels.to_numpy()[codes], dtype=object)
