"""The arguments that shape the model: components and covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.exceptions import InputError, check_choice, listing, suggestion
from spmarket.intake.design import Design, formula_column
from spmarket.intake.formula import parse_formula
from spmarket.intake.ids import Ids
from spmarket.intake.table import get_column, has_column, is_missing
from spmarket.intake.terms import read_names, spelling
from spmarket.kriging.panel import INTERCEPT, SHOCK, shock_field, slope_field

COMPONENTS = ("retailer", "distance")
# A design needs a response, and the covariates have none.
_NO_RESPONSE = "no_response_"


def label(name: str) -> str:
    return f"beta[{name}]" if name == "rho" else name


def read_components(
    components: Any, terms: Sequence[str], has_retailers: bool
) -> dict[str, tuple[str, ...]]:
    """Each field's components. By default slopes have no distance component."""
    retailer = COMPONENTS[:1] if has_retailers else ()
    chosen = {INTERCEPT: (*retailer, "distance")}
    chosen |= {slope_field(term): retailer for term in terms}
    chosen |= dict.fromkeys([SHOCK, *map(shock_field, terms)], chosen[INTERCEPT])
    for field, names in _by_field(components, list(chosen), "components").items():
        for name in names:
            check_choice("A component", name, [*COMPONENTS, "independent"])
        if "retailer" in names and not has_retailers:
            raise InputError("A retailer component needs retailers=spm.Retailers(...).")
        chosen[field] = tuple(name for name in COMPONENTS if name in names)
    return chosen


def read_covariates(
    covariates: Any, terms: Sequence[str], table: pd.DataFrame, markets: Ids
) -> tuple[Design | None, dict[str, tuple[str, ...]]]:
    """A design with a row for each market, and the names of its columns in each field's mean."""
    fields = [INTERCEPT, *map(slope_field, terms)]
    wanted = {
        field: [
            f"`{name}`" if has_column(table, name) and not name.isidentifier() else name
            for name in names
        ]
        for field, names in _by_field(covariates, fields, "covariates").items()
        if names
    }
    if not wanted:
        return None, {}
    every = " + ".join(dict.fromkeys(name for names in wanted.values() for name in names))
    parsed = parse_formula(f"{_NO_RESPONSE} ~ {every}")
    if not parsed.regressor_columns or str(parsed.right[0]) != "1":
        raise InputError(f"covariates must name columns of the data, not {every!r}.")
    frame = {_NO_RESPONSE: np.zeros(len(markets.labels))}
    for name in parsed.regressor_columns:
        column = get_column(table, name, "covariates")
        frame[name] = formula_column(column.iloc[market_rows(column, markets)], parsed)
    design = Design(parsed.text, pd.DataFrame(frame), ())
    for reason, bad in design.faults().items():
        raise InputError(f"The covariates have {reason} in market {listing(markets.labels[bad])}.")
    design = design.named(label)
    chosen = {}
    for field, names in wanted.items():
        own = set(parse_formula(f"{_NO_RESPONSE} ~ {' + '.join(names)}").right)
        places = [p for term, ps in design.spec.term_indices.items() if term in own for p in ps]
        z = design.x[:, places]
        z = (z - z.mean(axis=0))[:, 1:] / np.maximum(np.abs(z).max(axis=0)[1:], 1e-300)
        if len(places) > len(z) - 2 or np.linalg.matrix_rank(z, tol=1e-9) < z.shape[1]:
            raise InputError(
                f"The covariates of {field!r} ({listing(names, 12)}) are constant, collinear or "
                f"too many for {len(z):,} markets. Remove one of them."
            )
        chosen[field] = tuple(design.names[place] for place in places[1:])
    return design, chosen


def market_rows(column: pd.Series, markets: Ids) -> Ints:
    """For each market a row that holds its one value of a covariate."""
    rows = np.flatnonzero((markets.codes >= 0) & ~is_missing(column))
    codes, values = markets.codes[rows], pd.factorize(column.iloc[rows])[0]
    present, first = np.unique(codes, return_index=True)
    if len(present) < len(markets.labels):
        raise InputError(
            f"The covariate {column.name!r} is missing for market "
            f"{listing(markets.labels.delete(present))}. Fill it in, or remove that market."
        )
    if (varies := values != values[first][codes]).any():
        raise InputError(
            f"The covariate {column.name!r} changes within market "
            f"{listing(markets.labels[np.unique(codes[varies])])}. A covariate has one value for "
            "each market; put what changes over time in the formula."
        )
    return rows[first]


def _by_field(given: Any, fields: Sequence[str], argument: str) -> dict[str, tuple[str, ...]]:
    """Names for each field, from a mapping or from one list for all fields."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(fields, read_names(given, argument))
    known, result = {spelling(field): field for field in fields}, {}
    for field, names in given.items():
        if spelling(str(field)) not in known:
            raise InputError(
                f"{argument} names the field {field!r}, which cannot take them. "
                + suggestion(str(field), fields)
            )
        result[known[spelling(str(field))]] = read_names(names, argument)
    return result
