"""The tables that a command reads, and those joined to them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import click
import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.exceptions import FileWarning, InputError, counted, listing
from spmarket.files.atomic import as_path
from spmarket.files.read import read_numbered
from spmarket.intake.coordinates import has_geometry
from spmarket.intake.ids import encode_ids, locate_ids
from spmarket.intake.table import has_column
from spmarket.remarks import warn

TABLE_OPTIONS = [
    click.Option(
        ["--join"],
        multiple=True,
        metavar="FILE",
        help="Add a table of stores, zones or markets, by its id column. Its column C is also "
        "ID_C, which tells apart columns of the same name. May be repeated.",
    ),
    click.Option(["--decimal"], metavar="MARK", help="'.' or ',', where a file leaves it open."),
    click.Option(
        ["--encoding"], metavar="NAME", help="Such as cp1250, where a file leaves it open."
    ),
]


@dataclass
class Reader:
    """Reads FILE, or FILE::SHEET, indexed by the row numbers that a spreadsheet shows."""

    decimal: str | None
    encoding: str | None
    inputs: list[str] = field(default_factory=list)

    def read(self, source: str) -> pd.DataFrame:
        path, _, sheet = source.partition("::")
        self.inputs.append(path)
        return read_numbered(path, sheet or None, self.decimal, self.encoding)

    def protect(self, *outputs: Any) -> None:
        """Refuse to write over a file that was read, or where nothing can be written."""
        for output in map(as_path, outputs):
            if output.exists() and any(
                os.path.samefile(output, as_path(path)) for path in self.inputs
            ):
                raise InputError(
                    f"{output} is an input, and would be overwritten. Choose another --out."
                )
            folder = next(parent for parent in output.absolute().parents if parent.exists())
            if output.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
                raise InputError(f"Cannot write {output}. Choose another --out.")

    def join(
        self, table: pd.DataFrame, sources: Sequence[str], ids: Sequence[str] = ()
    ) -> pd.DataFrame:
        """A column that two joined tables have keeps only its prefixed names; the data's own keeps
        its name. `ids` are the columns most likely to be keys."""
        own, plain = set(table.columns), set()
        table = table.copy(deep=False)
        for source in sources:
            other = self.read(source)
            keys = _find_keys(
                table, other, [*ids, *(name for name in table if name in own)], source
            )
            rows = _match(table, other, keys, source)
            added = (
                other.drop(columns=keys).reset_index(drop=True).reindex(rows).set_axis(table.index)
            )
            if has_geometry(other) and not has_geometry(table):
                table = type(other)(table, geometry=added.pop(other.geometry.name))
            for name, column in added.items():
                if f"{keys[0]}_{name}" not in own:
                    table[f"{keys[0]}_{name}"] = column
                if name in plain:
                    table = table.drop(columns=name, errors="ignore")
                elif not has_column(table, name):
                    table[name] = column
                    plain.add(name)
        return table


def _find_keys(
    table: pd.DataFrame, other: pd.DataFrame, likely: Sequence[str], source: str
) -> list[str]:
    """The first shared column that identifies the other table's rows; failing that, all of them."""
    shared = [
        name
        for name in dict.fromkeys([*likely, *table])
        if has_column(table, name) and has_column(other, name)
    ]
    if not shared:
        raise InputError(
            f"{source} shares no column with the data, so it cannot be joined. Give its id column "
            "the name that it has there."
        )
    # A measurement may be distinct by chance, so it is no key.
    shared = [
        name
        for name in shared
        if not (other[name].dtype.kind == "f" and (other[name] % 1 > 0).any())
    ] or shared
    for keys in (*([name] for name in shared), shared):
        if not other.dropna(subset=keys).duplicated(keys).any():
            return keys
    repeated = other[shared[0]][other.duplicated(shared)].unique()
    raise InputError(
        f"{source} has more than one row for {shared[0]} {listing(repeated)}; a joined table needs "
        "one."
    )


def _match(table: pd.DataFrame, other: pd.DataFrame, keys: list[str], source: str) -> Ints:
    """Each row's place in the other table, or -1."""
    ids = [encode_ids(other[key]) for key in keys]
    usable = np.flatnonzero(np.all([each.codes >= 0 for each in ids], axis=0))
    known = pd.MultiIndex.from_arrays([each.codes[usable] for each in ids])
    if known.has_duplicates:
        raise InputError(
            f"{source} spells one {keys[0]} in two ways, in two rows; a joined table needs one."
        )
    wanted = [locate_ids(table[key], each.labels) for key, each in zip(keys, ids, strict=True)]
    rows = np.append(usable, -1)[known.get_indexer(pd.MultiIndex.from_arrays(wanted))]
    if len(absent := table[keys[0]][rows < 0].dropna().unique()):
        count = counted(len(absent), "id")
        message = f"{source} has no row for {count} in {keys[0]!r}: {listing(absent)}."
        if (rows < 0).all():
            raise InputError(f"{message} Its own begin {listing(other[keys[0]][:3])}.")
        warn(FileWarning, message)
    return rows
