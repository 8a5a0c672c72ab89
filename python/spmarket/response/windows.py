"""Runs of periods cut from a model's rows, without a second intake."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spcore.arrays import Ints
from spmarket.arguments import whole_number
from spmarket.exceptions import InputError, counted
from spmarket.intake.design import Design
from spmarket.intake.formula import check_safe, without_numpy_prefix
from spmarket.intake.sample import Sample, check_rank, count_reasons
from spmarket.remarks import Remarks
from spmarket.response.intake import Panel, Roles, take_cells
from spmarket.response.system import System


class Windows:
    """`lost` is the period of each dropped row."""

    def __init__(self, sample: Sample, system: System, lost: Ints, remarks: Remarks) -> None:
        self._sample, self._panel, self._lost, self._remarks = sample, system.panel, lost, remarks
        self._by_period = np.argsort(system.panel.period, kind="stable")
        periods = np.arange(len(system.panel.calendar) + 1)
        self._starts = np.searchsorted(system.panel.period[self._by_period], periods)
        self._none_dropped = sample.dropped.iloc[:0]

    def cut(self, first: int, count: int) -> tuple[Sample, System, Ints, Remarks]:
        periods = len(self._panel.calendar)
        end = whole_number("first", first, least=0) + whole_number("window", count)
        if end > periods:
            raise InputError(
                f"A window of {counted(count, 'period')} from number {first} passes the end of "
                f"the data's {periods:,}."
            )
        rows = np.sort(self._by_period[self._starts[first] : self._starts[end]])
        if len(rows) == 0:
            raise InputError("No row can be used: these periods have none.")
        design, system = self._equations(rows, self._panel.take(rows))

        remarks = Remarks(list(self._remarks.notes), [], self._remarks.quiet)
        inside, dropped = (self._lost >= first) & (self._lost < end), self._none_dropped
        if inside.any():
            dropped = self._sample.dropped[inside]
            remarks.warnings.append(f"Left out, as unobserved cells: {count_reasons(dropped)}.")
        lost = self._lost[inside] - self._panel.period[rows].min()
        return Sample(design, self._sample.rows[rows], dropped), system, lost, remarks

    def _equations(self, rows: Ints, panel: Panel) -> tuple[Design, System]:
        whole = self._sample.design
        frame, y, x = whole.frame.take(rows), whole.y[rows], whole.x[rows]
        if self._rowwise and len(rows) >= len(whole.names) + 4:
            try:
                check_rank(x, y, whole.names, self._response)
            except InputError:
                pass  # perhaps only a category's level is absent
            else:
                return Design(whole.formula, frame, whole.names), System(y, x, whole.names, panel)
        design = take_cells(whole.formula, frame, Remarks(quiet=True)).design
        if len(design.frame) < len(rows):
            raise InputError(
                "The formula has no value for some rows, taken in these periods alone."
            )
        marketing, random_slopes = self._roles.columns(design)
        panel = replace(panel, marketing=marketing, random_slopes=random_slopes)
        return design, System(design.y, design.x, design.names, panel)

    @cached_property
    def _response(self) -> str:
        return self._sample.design.response_name

    @cached_property
    def _roles(self) -> Roles:
        """By term where a term is of one kind, since a window may lack some of its columns."""
        design, panel = self._sample.design, self._panel

        def named(chosen: set[str]) -> tuple[str, ...]:
            names: list[str] = []
            for term, places in design.spec.term_indices.items():
                columns = [design.names[j] for j in places if term.degree]
                picked = [name for name in columns if name in chosen]
                names += [str(term)] if columns and picked == columns else picked
            return tuple(names)

        controls = set(design.names) - set(panel.marketing)
        return Roles(named(controls), named(set(panel.random_slopes)))

    @cached_property
    def _rowwise(self) -> bool:
        """Whether each row's values are its own, with no centre or knot learned from the rest."""
        design = self._sample.design
        sides = [side for side in (design._left, design._right) if not side.is_plain]
        if not sides:
            return True
        try:
            check_safe(without_numpy_prefix(design.formula))
        except InputError:
            return False
        return not any(side.spec.transform_state for side in sides)
