"""Writing a table as CSV, TSV, Parquet or GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spmarket.exceptions import FileWarning, InputError, listing
from spmarket.files.atomic import as_path, replacing
from spmarket.intake.coordinates import Coordinates, has_geometry
from spmarket.remarks import warn

SUFFIXES = (".csv", ".tsv", ".parquet", ".geojson")


def output_suffix(path: Any) -> str:
    suffix = as_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"The name of {path} must end in one of {listing(SUFFIXES)}.")
    return suffix


def write_table(table: pd.DataFrame, path: Any, coordinates: Coordinates | None = None) -> None:
    """Without the index. GeoJSON takes the table's geometry, or points from `coordinates`."""
    suffix = output_suffix(path)
    with replacing(path) as temporary:
        if suffix == ".geojson":
            _write_geojson(table, temporary, coordinates)
        elif suffix == ".parquet":
            mixed = [name for name in table if table[name].dtype == object]
            table.astype(dict.fromkeys(mixed, "string")).to_parquet(temporary, index=False)
        else:
            safe = pd.DataFrame({_inert(str(name)): _inert_column(table[name]) for name in table})
            # Excel reads a file without the mark in the local code page.
            text = safe.to_csv(
                index=False, sep="\t" if suffix == ".tsv" else ",", lineterminator="\r\n"
            )
            temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula, behind the quote that keeps it text."""
    dangerous = isinstance(value, str) and value.lstrip().startswith(
        tuple("=+-@\uff1d\uff0b\uff0d\uff20")
    )
    return f"'{value}" if dangerous else value


def _inert_column(column: pd.Series) -> Any:
    return column.array if column.dtype.kind in "fiubM" else [_inert(value) for value in column]


def _write_geojson(table: pd.DataFrame, file: Path, coordinates: Coordinates | None) -> None:
    shapes: list[Any]
    if has_geometry(table):
        geometry = table.geometry if table.crs is None else table.geometry.to_crs(4326)
        shapes = [None if shape is None else shape.__geo_interface__ for shape in geometry]
        table, degrees = pd.DataFrame(table.drop(columns=geometry.name)), geometry.crs is not None
    elif coordinates is not None and coordinates.is_in(table):
        xy, degrees = coordinates.read(table), coordinates.geographic
        if degrees:
            xy[:, 0] = np.where(np.abs(xy[:, 0]) > 180, (xy[:, 0] + 180) % 360 - 180, xy[:, 0])
        points = [{"type": "Point", "coordinates": point} for point in xy.tolist()]
        shapes = [
            point if known else None
            for point, known in zip(points, np.isfinite(xy.sum(axis=1)), strict=True)
        ]
    else:
        raise InputError(
            "GeoJSON needs each row's coordinates, as the model names them. Add them, or write CSV."
        )
    if not degrees:
        warn(
            FileWarning,
            "The coordinates are planar, and were written as they are; GeoJSON readers expect "
            "degrees.",
        )
    rows = json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))
    features = [
        {"type": "Feature", "geometry": shape, "properties": row}
        for shape, row in zip(shapes, rows, strict=True)
    ]
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")
