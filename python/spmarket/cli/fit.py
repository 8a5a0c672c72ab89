"""`spmarket fit` and `spmarket batch`: one subcommand for each family of the registry."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from spmarket.batch.many import fit_many
from spmarket.cli.options import arguments_of, command_line, family_options, split_list
from spmarket.cli.tables import TABLE_OPTIONS, Reader
from spmarket.exceptions import InputError, counted
from spmarket.files.write import write_table
from spmarket.intake.formula import check_safe
from spmarket.intake.table import has_column
from spmarket.registry import FAMILIES, Family, Retailers
from spmarket.results.result import Result
from spmarket.space.weights import Weights

NOT_CONVERGED = 3
OUTPUTS = ("model.spm", "estimates.csv", "report.html")


class Job(NamedTuple):
    formula: str
    table: pd.DataFrame
    model_arguments: dict[str, Any]
    fit_options: dict[str, Any]


def write_outputs(result: Result, folder: Path) -> None:
    model, estimates, report = (folder / name for name in OUTPUTS)
    result.save(model)
    write_table(
        result.to_frame()[["estimate", "std_error", "lower", "upper"]].reset_index(), estimates
    )
    result.report(report)


def show_summary(result: Result) -> None:
    click.echo(result.summary())
    click.get_current_context().ensure_object(set).update(result.warnings)


def _read_job(family: Family, options: dict[str, Any], outputs: tuple[str, ...]) -> Job:
    formula, reader = options["formula"], Reader(options["decimal"], options["encoding"])
    check_safe(formula)
    given = {name: value for name, value in options.items() if value is not None}
    arguments = {name: given[name] for name in arguments_of(family.model) if name in given}
    ids = [given[name] for name in ("store", "zone", "market", "unit") if name in given]
    table = reader.join(reader.read(options["data"]), options["join"], ids)
    if "weights" in arguments:
        if not ids:
            raise InputError(
                "--weights are matched to the data by id: name that column with --unit."
            )
        arguments["weights"] = Weights.from_edges(reader.read(arguments["weights"]))
    if "retailers" in arguments:
        frame, coords = reader.read(arguments["retailers"]), given.get("coords")
        located = coords and all(has_column(frame, name) for name in coords)
        names = ("retailer", "market", "volume", *(("coords", "geographic") if located else ()))
        arguments["retailers"] = Retailers(frame, **{name: options[name] for name in names})
    reader.protect(*(options["out"] / name for name in outputs))
    return Job(
        formula,
        table,
        arguments,
        {name: given[name] for name in arguments_of(family.model.fit) if name in given},
    )


def _fit(family: Family, options: dict[str, Any]) -> int:
    job = _read_job(family, options, OUTPUTS)
    model: Any = family.model
    result = model(job.formula, job.table, **job.model_arguments).fit(**job.fit_options)
    show_summary(result)
    write_outputs(result, options["out"])
    click.echo(f"\nWrote {', '.join(OUTPUTS)} in {options['out']}")
    return 0 if result.converged else NOT_CONVERGED


def _batch(family: Family, options: dict[str, Any]) -> int:
    job, folder = _read_job(family, options, ("estimates.csv",)), options["out"]
    with ExitStack() as stack:
        table = fit_many(
            family.model,
            job.formula,
            job.table,
            by=[name for text in options["by"] for name in split_list(text)] or None,
            window=options["window"],
            step=options["step"],
            executor=options["scheduler"] and stack.enter_context(_connect(options["scheduler"])),
            checkpoint=folder / "checkpoint.txt",
            threads=job.fit_options.pop("threads", None),  # for the whole batch, not each fit
            fit_options=job.fit_options,
            **job.model_arguments,
        )
    write_table(table, folder / "estimates.csv")
    fits = table.drop_duplicates(list(table.columns[: table.columns.get_loc("parameter")]))
    failed = fits["error"].fillna("") != ""
    unfinished = int((~fits["converged"] & ~failed).sum())
    click.echo(
        f"{counted(len(fits), 'fit')}: {failed.sum():,} failed, {unfinished:,} did not converge. "
        f"Wrote {folder / 'estimates.csv'}"
    )
    if failed.all():
        raise InputError(f"Every fit failed. The first: {fits['error'].iloc[0]}")
    return NOT_CONVERGED if unfinished or failed.any() else 0


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install spmarket's extra `dask`.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"There is no Dask scheduler at {address}: {error}") from None


class _FamilyCommand(click.Command):
    """Builds its example only when help is asked for: it comes from the family's simulator."""

    example: Callable[[], str]

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write(f"  {self.example()}\n")


def _family_group(
    name: str,
    text: str,
    run: Callable[[Family, dict[str, Any]], int],
    own: list[click.Option],
    extra: str,
) -> click.Group:
    def command(key: str, family: Family) -> click.Command:
        def example() -> str:
            attrs = family.simulate().attrs
            plain = {k: v for k, v in attrs["arguments"].items() if isinstance(v, str | tuple)}
            line = command_line(key, "sales.csv", attrs["formula"], plain)
            return f"{line.replace(' fit ', f' {name} ', 1)}{extra} --out results"

        made = _FamilyCommand(
            key,
            callback=lambda **options: run(family, options),
            help=inspect.cleandoc(family.model.__doc__ or "").split("\n\n")[0],
            params=[
                click.Argument(["data"]),
                click.Option(
                    ["--formula"],
                    required=True,
                    metavar="FORMULA",
                    help="Such as 'log(sales) ~ log(price) + display'.",
                ),
                click.Option(
                    ["--out"],
                    required=True,
                    metavar="DIR",
                    type=click.Path(path_type=Path),
                    help="The folder to write in.",
                ),
                *own,
                *family_options(family),
                *TABLE_OPTIONS,
            ],
        )
        made.example = example
        return made

    commands = [command(key, family) for key, family in FAMILIES.items()]
    return click.Group(
        name, commands, help=inspect.cleandoc(text), subcommand_metavar="FAMILY DATA [OPTIONS]"
    )


fit = _family_group(
    "fit",
    """Fit a model, and write model.spm, estimates.csv and report.html.

    DATA is a CSV, TSV, Excel, Parquet, GeoPackage or GeoJSON file; FILE::NAME picks a sheet.
    `spmarket fit FAMILY --help` lists a family's options.

    \b
    Example:
      spmarket fit potential outlets.xlsx --formula 'sales ~ size' --coords lon,lat --out results
    """,
    _fit,
    [],
    "",
)
batch = _family_group(
    "batch",
    """Fit each group and window, and write estimates.csv.

    Finished fits are kept in DIR/checkpoint.txt: run a stopped command again, and it resumes.

    \b
    Example:
      spmarket batch response sales.csv --formula 'log(share) ~ log(price)' --market market \\
          --time week --coords lon,lat --by product --window 4 --out results
    """,
    _batch,
    [
        click.Option(
            ["--by"], multiple=True, metavar="COLUMN,...", help="Fit each group of these columns."
        ),
        click.Option(["--window"], type=int, metavar="N", help="Fit each run of N periods."),
        click.Option(
            ["--step"],
            type=int,
            default=1,
            metavar="N",
            help="Periods between windows. [default: 1]",
        ),
        click.Option(
            ["--scheduler"],
            metavar="ADDRESS",
            help="A Dask scheduler; by default this machine's cores serve.",
        ),
    ],
    " --by product",
)
