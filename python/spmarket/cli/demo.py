"""`spmarket demo`: each model on simulated data."""

import shlex
from pathlib import Path
from typing import Any

import click

from spmarket.cli.fit import NOT_CONVERGED, show_summary, write_outputs
from spmarket.cli.options import command_line
from spmarket.files.write import write_table
from spmarket.registry import FAMILIES


@click.command()
@click.argument("family", required=False, type=click.Choice(list(FAMILIES)), metavar="[FAMILY]")
@click.option(
    "--out",
    default="demo-output",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="The folder to write in. [default: demo-output]",
)
def demo(family: str | None, out: Path) -> int:
    """Fit every family, or one, to simulated data.

    DIR/FAMILY gets data.csv, which shows the layout that the model expects, and all that `fit`
    writes. The command that repeats each fit is printed.

    \b
    Example:
      spmarket demo gravity --out demo
    """
    names, converged = [family] if family else list(FAMILIES), True
    for name in names:
        folder, table = out / name, FAMILIES[name].simulate(**FAMILIES[name].demo)
        formula, arguments = table.attrs["formula"], table.attrs["arguments"]
        write_table(table, folder / "data.csv")
        shown = dict(arguments)
        for argument, value in arguments.items():
            if hasattr(value, "to_frame"):
                shown[argument] = folder / f"{argument}.csv"
                write_table(value.to_frame(), shown[argument])
        click.echo(
            f"$ {command_line(name, str(folder / 'data.csv'), formula, shown)} --out "
            f"{shlex.quote(str(folder))}\n"
        )
        model: Any = FAMILIES[name].model
        result = model(formula, table, **arguments).fit()
        show_summary(result)
        write_outputs(result, folder)
        converged &= result.converged
        click.echo()
    click.echo("Open the reports in a browser:")
    for name in names:
        click.echo(f"  {out / name / 'report.html'}")
    return 0 if converged else NOT_CONVERGED
