"""The `spmarket` command, and how its failures end."""

import sys
import warnings

import click

from spmarket import __version__
from spmarket.cli.apply import predict, sites
from spmarket.cli.demo import demo
from spmarket.cli.fit import batch, fit
from spmarket.cli.options import as_flags
from spmarket.exceptions import SpmarketError, SpmarketWarning

BAD_INPUT, INTERRUPTED = 2, 130


@click.group(
    commands=[demo, fit, predict, sites, batch],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="spmarket")
def commands() -> None:
    """Spatial models of retail sales, from a spreadsheet to a report.

    \b
    Examples:
      spmarket demo gravity --out demo
      spmarket fit gravity --help

    Exit status: 0 when done, 2 for bad input, 3 when a fit did not converge (its output is still
    written).
    """


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console may lack the letters of a name
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SpmarketWarning)
            shown: set[str] = set()
            status = commands.main(arguments, "spmarket", standalone_mode=False, obj=shown)
    except click.ClickException as error:
        error.show()
        status = BAD_INPUT
    except (SpmarketError, MemoryError) as error:
        click.echo(f"Error: {as_flags(str(error)) or 'there is not enough memory.'}", err=True)
        status = BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        status = INTERRUPTED
    else:
        for text in dict.fromkeys(str(warning.message) for warning in caught):
            if text not in shown:
                click.echo(f"Warning: {as_flags(text)}", err=True)
    sys.exit(status or 0)
