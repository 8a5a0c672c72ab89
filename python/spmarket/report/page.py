"""One self-contained page: the finding, the plots, the estimates, and all that was left out."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from spmarket.exceptions import InputError
from spmarket.files.atomic import replacing
from spmarket.results.result import Result
from spmarket.results.summary import format_table

_DPI = 130


class Picture(NamedTuple):
    title: str
    png: str
    wide: bool


def write_report(result: Result, path: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spmarket", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with replacing(path) as temporary:
        pictures, omitted = _draw(result)
        header, body = format_table(result._table())
        page = environment.get_template("page.html").render(
            title=result._title,
            finding=result._finding(),
            converged=result.converged,
            pictures=pictures,
            facts=result._facts(),
            header=header,
            body=body,
            warnings=result.warnings,
            notes=[*result._all_notes, *omitted],
            dropped=[
                (reason, len(rows), _name_rows(rows.index))
                for reason, rows in result.dropped.groupby("reason")
            ],
        )
        temporary.write_text(page, "utf-8", errors="replace")


def _draw(result: Result) -> tuple[list[Picture], list[str]]:
    pictures, omitted = [], []
    for kind, plot in result._plots().items():
        name, image = kind.replace("_", " "), io.BytesIO()
        try:
            figure = plot(result)
        except InputError as error:
            omitted.append(f"The plot of {name} is left out. {error}")
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in another script
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        title = figure.get_suptitle() or figure.axes[0].get_title() or name
        pictures.append(
            Picture(title, base64.b64encode(image.getvalue()).decode(), figure.get_figwidth() > 8)
        )
    return pictures, omitted


def _name_rows(index: pd.Index) -> str:
    """Every label, with runs of whole numbers as ranges."""
    if index.dtype.kind not in "iu":
        return ", ".join(map(str, index))
    numbers = np.sort(index.to_numpy())
    breaks = np.flatnonzero(np.diff(numbers) != 1)
    runs = zip(numbers[np.append(0, breaks + 1)], numbers[np.append(breaks, -1)], strict=True)
    return ", ".join(
        str(first) if first == last else f"{first}\u2013{last}" for first, last in runs
    )
