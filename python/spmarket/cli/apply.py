"""`spmarket predict` and `spmarket sites`: a saved model on new rows."""

from pathlib import Path
from typing import Any

import click

from spmarket.cli.options import arguments_of
from spmarket.cli.tables import TABLE_OPTIONS, Reader
from spmarket.exceptions import InputError, counted
from spmarket.files.archive import load
from spmarket.files.write import output_suffix, write_table
from spmarket.results.prediction import beside

_OUT = click.option(
    "--out",
    required=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="A .csv, .tsv, .parquet or .geojson file.",
)


def _open(model: str, source: str, out: Path, options: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The result, the rows as given, and the rows with the joined tables."""
    output_suffix(out)
    result, reader = load(model), Reader(options["decimal"], options["encoding"], [model])
    given = reader.read(source)
    joined = reader.join(given, options["join"])
    reader.protect(out)
    return result, given, joined


@click.command(params=list(TABLE_OPTIONS))
@click.argument("model")
@click.argument("new")
@_OUT
@click.option(
    "--level", default=0.95, metavar="SHARE", help="The intervals' coverage. [default: 0.95]"
)
@click.option("--original-scale", is_flag=True, help="Undo the formula's log or logit.")
@click.option(
    "--conditional", is_flag=True, help="For a potential model: what one more outlet would sell."
)
def predict(
    model: str,
    new: str,
    out: Path,
    level: float,
    original_scale: bool,
    conditional: bool,
    **options: Any,
) -> None:
    """Write the rows of NEW with their mean, se, lower and upper.

    \b
    Example:
      spmarket predict results/model.spm new.csv --original-scale --out predictions.csv
    """
    result, given, joined = _open(model, new, out, options)
    if conditional and "conditional" not in arguments_of(result.predict):
        raise InputError("--conditional needs a potential model.")
    predicted = result.predict(
        joined, level, original_scale, **({"conditional": True} if conditional else {})
    )
    shown = joined if output_suffix(out) == ".geojson" else given
    write_table(beside(shown, predicted), out, result._coordinates("predict"))
    scale = (
        "in the response's own units" if original_scale else f"of {result._design.response_name}"
    )
    click.echo(f"Wrote {counted(len(predicted), 'prediction')} {scale} to {out}")


@click.command(params=list(TABLE_OPTIONS))
@click.argument("model")
@click.argument("candidates")
@_OUT
def sites(model: str, candidates: str, out: Path, **options: Any) -> None:
    """Rank candidate sites by what each would sell if it alone opened.

    MODEL is a gravity or potential model. CANDIDATES has a row a site, with its coordinates and
    regressors under the names that the fit used.

    \b
    Example:
      spmarket sites results/model.spm candidates.csv --out ranking.csv
    """
    result, _, joined = _open(model, candidates, out, options)
    if not hasattr(result, "_rank_sites"):
        raise InputError(
            f"Sites are ranked with a gravity or potential model, but {model} is another kind: "
            f"{result._title}."
        )
    ranked = result._rank_sites(joined)
    write_table(
        beside(ranked, {"rank": range(1, len(ranked) + 1)}), out, result._coordinates("sites")
    )
    click.echo(
        f"Ranked {counted(len(ranked), 'site')}; the best would sell "
        f"{ranked['mean'].iloc[0]:,.6g}. Wrote {out}"
    )
