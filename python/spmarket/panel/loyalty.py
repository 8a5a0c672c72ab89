"""Sales as households x penetration x visits per member x spend per visit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from spcore.arrays import Floats, Ints
from spcore.panel.product import log_product_quantile
from spmarket.arguments import fraction, whole_number
from spmarket.exceptions import InputError
from spmarket.intake.ids import Ids, check_unique, complete_ids
from spmarket.intake.table import as_numbers, as_table, get_column, name_rows
from spmarket.panel.result import PanelResult
from spmarket.results.prediction import LOG_INVERSES, original_moments
from spmarket.runtime import progress_bar, require_memory
from spmarket.simulation import random_generator

_LOGS = ("log", "log2", "log10")
_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class LoyaltySales:
    """Members' sales, from three fitted results whose errors are taken to be independent.

    `penetration` is a SpatialPanel of the logit of the share of households with a card. `visits`
    (per member) and `spend` (per visit) are StorePanels of logarithms. `households` names the
    column of new tables that counts a zone's households.
    """

    penetration: PanelResult
    visits: PanelResult
    spend: PanelResult
    households: str

    def __post_init__(self) -> None:
        _check_part("penetration", self.penetration, "unit", ("logit",))
        _check_part("visits", self.visits, "store", _LOGS)
        _check_part("spend", self.spend, "store", _LOGS)
        if not isinstance(self.households, str):
            kind = type(self.households).__name__
            raise InputError(f"households must be the name of a column, not {kind}.")

    def predict(self, new: Any, level: float = 0.95) -> pd.DataFrame:
        """Sales for each row, a store's zone in a period: `mean`, `se`, `lower` and `upper`.

        `new` needs the households and the columns of all three models. Each part is predicted as
        by its own `predict`.
        """
        table, tail = as_table(new, "new"), (1 - fraction("level", level)) / 2
        households = self._households(table)
        moments = [part._forecast(table).moments() for part in self._parts]
        mean, variance = self._product_moments(moments)
        (share, share_variance), *logs = moments
        pairs = list(zip(self._rates, logs, strict=True))
        log_mean = sum(rate * centre for rate, (centre, _) in pairs)
        log_sd = np.sqrt(sum(rate**2 * spread for rate, (_, spread) in pairs))
        lower, upper = (
            np.exp(log_mean + log_product_quantile(p, share, np.sqrt(share_variance), log_sd))
            for p in (tail, 1 - tail)
        )
        columns = {"mean": mean, "se": np.sqrt(variance), "lower": lower, "upper": upper}
        return pd.DataFrame({k: households * values for k, values in columns.items()}, table.index)

    def totals(
        self,
        new: Any,
        level: float = 0.95,
        *,
        by: Any = None,
        draws: int = 4000,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Sales summed over the rows of each store, or of each group of the columns `by`.

        The `mean` is exact. `se`, `lower` and `upper` come from joint draws of all rows, which
        share store effects, coefficients and neighbours' errors. Rows that were fitted are held
        out together.
        """
        table, tail = as_table(new, "new"), (1 - fraction("level", level)) / 2
        draws, rng = whole_number("draws", draws, least=100), random_generator(seed)
        households = self._households(table)
        group, index = self._groups(table, by)
        require_memory(
            16.0 * draws * len(index),
            f"Drawing {len(index):,} totals",
            "Use fewer draws or groups.",
        )
        forecasts = [part._forecast(table, hold_out=True) for part in self._parts]
        self._check_unique(table)
        mean = households * self._product_moments([f.moments() for f in forecasts])[0]

        share, *logs = (forecast.sampler() for forecast in forecasts)
        order = np.argsort(group, kind="stable")
        firsts = np.searchsorted(group[order], np.arange(len(index)))
        size = max(len(table), *(forecast.kriging.draw_size for forecast in forecasts))
        batch, totals = max(_NUMBERS_AT_ONCE // size, 1), np.empty((len(index), draws))
        with progress_bar(progress, "Drawing", draws, "draws") as advance:
            for done in range(0, draws, batch):
                count = min(batch, draws - done)
                sales = households[:, None] * expit(share(rng, count))
                for rate, draw in zip(self._rates, logs, strict=True):
                    sales *= np.exp(rate * draw(rng, count))
                totals[:, done : done + count] = np.add.reduceat(sales[order], firsts)
                advance(count)
        lower, upper = np.quantile(totals, [tail, 1 - tail], axis=1)
        se = totals.std(axis=1, ddof=1)
        columns = {"mean": np.bincount(group, mean), "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index)

    @property
    def _parts(self) -> tuple[PanelResult, ...]:
        return self.penetration, self.visits, self.spend

    @property
    def _rates(self) -> list[float]:
        """What turns the visits' and the spend's logarithms into natural ones."""
        return [LOG_INVERSES[str(part._design.parsed.link)][0] for part in self._parts[1:]]

    def _product_moments(self, moments: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The mean and variance of sales per household."""
        mean, variance = np.ones_like(moments[0][0]), np.zeros_like(moments[0][0])
        for part, normal in zip(self._parts, moments, strict=True):
            centre, spread = original_moments(part._design, *normal)
            mean, variance = mean * centre, variance * (centre**2 + spread) + mean**2 * spread
        return mean, variance

    def _households(self, table: pd.DataFrame) -> Floats:
        counts = as_numbers(get_column(table, self.households, "households"))
        if (bad := ~np.isfinite(counts) | (counts < 0)).any():
            raise InputError(
                f"Column {self.households!r} must count the households, but is missing or negative "
                f"in {name_rows(table.index, bad)}."
            )
        return counts

    def _groups(self, table: pd.DataFrame, by: Any) -> tuple[Ints, pd.Index]:
        by = self.visits._cells.columns["store"] if by is None else by
        names = list(by) if isinstance(by, list | tuple) else [by]
        if not names:
            raise InputError("by must name a column; for one grand total, add a constant one.")
        keys = [complete_ids(get_column(table, name, "by"), str(name)) for name in names]
        codes, group = np.unique([key.codes for key in keys], axis=1, return_inverse=True)
        levels = [key.labels[used] for key, used in zip(keys, codes, strict=True)]
        return group.ravel(), levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def _check_unique(self, table: pd.DataFrame) -> None:
        """A repeated row would be counted twice."""
        cells = self.visits._cells
        keys = {
            name: complete_ids(get_column(table, name, role), role)
            for role, name in cells.columns.items()
        }
        time = cells.columns["time"]
        periods = cells.calendar.locate(table[time])
        _, first, codes = np.unique(periods, return_index=True, return_inverse=True)
        check_unique(keys | {time: Ids(codes, pd.Index(table[time].iloc[first]))})


def _check_part(name: str, result: Any, role: str, links: tuple[str, ...]) -> None:
    model = "SpatialPanel" if role == "unit" else "StorePanel"
    if not isinstance(result, PanelResult) or result._cells.group_role != role:
        raise InputError(f"{name} must be the result of spm.{model}(...).fit().")
    if result._design.parsed.link not in links:
        raise InputError(
            f"{name} must be fitted with a response such as {links[0]}({name}), not "
            f"{result._design.response_name!r}."
        )
