"""Reading a table from a file, whose kind is told from its content."""

import json
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from spmarket.exceptions import InputError, check_choice, listing, suggestion
from spmarket.files.atomic import as_path
from spmarket.files.sheet import table_of
from spmarket.files.text import Grid, read_delimited
from spmarket.runtime import require_memory

# Bytes of text, or of a workbook once unpacked.
LARGEST_FILE = 2_000_000_000
MOST_CELLS = 500_000_000
_GEO_SUFFIXES = (".geojson", ".json")


def read_table(
    path: Any, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """A CSV, TSV, Excel or Parquet file; with the `geo` extra, a GeoPackage or GeoJSON one.

    Titles, blank rows, currency signs and separators are seen through, and ids keep their leading
    zeros. `sheet` names a sheet or layer. `decimal` ("." or ",") and `encoding` are needed only
    where the file does not settle them.
    """
    return read_numbered(path, sheet, decimal, encoding).reset_index(drop=True)


def read_numbered(
    path: Any, sheet: str | None, decimal: str | None, encoding: str | None
) -> pd.DataFrame:
    """The table, indexed by the row numbers that a spreadsheet shows."""
    file, name = as_path(path), str(path)
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    if not file.is_file():
        hint = "It is a folder." if file.is_dir() else ""
        if (
            not hint
            and file.parent.is_dir()
            and (names := [p.name for p in file.parent.glob(f"*{file.suffix}")])
        ):
            hint = suggestion(file.name, names)
        raise InputError(f"There is no file {name}. {hint}".strip())
    try:
        with open(file, "rb") as stream:
            start = stream.read(16)
        if start.startswith(b"PAR1"):
            table = _read_parquet(file)
        elif start.startswith(b"SQLite") or file.suffix.lower() in _GEO_SUFFIXES:
            table = _read_geo(file, sheet)
        elif start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            return table_of(_read_workbook(file, sheet), name, decimal)
        else:
            _check_size(file.stat().st_size, name)
            return table_of(read_delimited(file.read_bytes(), name, encoding), name, decimal)
    except (InputError, MemoryError, Warning):
        raise
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"{name} is damaged, or is not a table: {error}") from None
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def _check_size(size: int, name: Any) -> None:
    alternative = "Split it, or save it as Parquet."
    if size > LARGEST_FILE:
        raise InputError(
            f"{name} holds {size / 1e9:,.1f} GB, and the limit is {LARGEST_FILE / 1e9:g} GB. "
            f"{alternative}"
        )
    require_memory(12 * size, f"Reading {name}", alternative)


def _read_parquet(file: Path) -> pd.DataFrame:
    from pyarrow import parquet

    metadata = parquet.read_metadata(file)
    if (cells := metadata.num_rows * metadata.num_columns) > MOST_CELLS:
        raise InputError(f"{file} has {cells:,} cells, and the limit is {MOST_CELLS:,}. Split it.")
    require_memory(20 * cells, f"Reading {file}", "Split it.")
    table = (
        _geopandas(file).read_parquet(file)
        if b"geo" in (metadata.metadata or {})
        else pd.read_parquet(file)
    )
    return table.reset_index(drop=not any(table.index.names))


def _geopandas(file: Path) -> Any:
    try:
        import geopandas
    except ImportError:
        raise InputError(
            f"Reading {file} needs GeoPandas: install spmarket's extra `geo`."
        ) from None
    return geopandas


def _read_geo(file: Path, layer: str | None) -> pd.DataFrame:
    geopandas = _geopandas(file)
    _check_size(file.stat().st_size, file)
    if file.suffix.lower() in _GEO_SUFFIXES:
        # Not through GDAL, which would follow a link that the file gives for its CRS.
        content = json.loads(file.read_bytes())
        crs = (content.get("crs") or {}).get("properties", {}).get("name", "OGC:CRS84")
        return geopandas.GeoDataFrame.from_features(content, crs=crs)
    layers = list(geopandas.list_layers(file)["name"])
    return geopandas.read_file(file, layer=_choose(layer, layers, layers, file))


def _read_workbook(file: Path, sheet: str | None) -> Grid:
    from python_calamine import CalamineWorkbook

    size = file.stat().st_size
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
    _check_size(size, file)
    with open(file, "rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    names = book.sheet_names if sheet not in book.sheet_names else [sheet]
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    # A cover sheet of notes is a single column.
    tables = [name for name, cells in sheets.items() if cells.height > 1 and cells.width > 1]
    return Grid(
        sheets[_choose(sheet, book.sheet_names, tables, file)].to_python(skip_empty_area=False)
    )


def _choose(wanted: str | None, names: list[str], tables: list[str], file: Path) -> str:
    if wanted is None and len(tables) > 1:
        raise InputError(
            f"{file} has several tables: {listing(tables, 12)}. Name one with sheet= "
            "(FILE::NAME on the command line)."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"{file} has no sheet {wanted!r}. {suggestion(str(wanted), names)}")
    return wanted or (tables or names)[0]
