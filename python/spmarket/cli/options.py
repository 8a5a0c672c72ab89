"""A model's Python arguments as command-line options, and back."""

import inspect
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any

import click

from spmarket.intake.formula import check_safe
from spmarket.registry import Family


def split_list(text: str) -> list[str]:
    """At the commas that are outside brackets: `poly(x, 2),z` has two items."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def _pair(text: str) -> tuple[str, ...]:
    if len(names := split_list(text)) != 2:
        raise ValueError("give two columns with a comma between them, such as lon,lat")
    return tuple(names)


def _terms(text: str) -> list[str]:
    for term in (terms := split_list(text)):
        check_safe(f"y ~ {term}")
    return terms


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.rpartition("=")
    try:
        numbers = tuple(float(part) for part in value.split(","))
    except ValueError:
        numbers = ()
    if not name.strip() or not numbers:
        raise ValueError(f"{text!r} is not a name, '=' and a number, such as lambda=0.5")
    return name.strip(), numbers[0] if len(numbers) == 1 else numbers


# argument: what turns its text into a value, its placeholder, and its help
_KNOWN: dict[str, tuple[Any, str, str]] = {
    **{
        name: (str, "COLUMN", f"The column of {name} ids.")
        for name in ("unit", "store", "zone", "market")
    },
    "time": (str, "COLUMN", "The column of periods: whole numbers or dates."),
    "coords": (_pair, "X,Y", "The two columns of coordinates."),
    "store_coords": (_pair, "X,Y", "The stores' two columns of coordinates."),
    "zone_coords": (_pair, "X,Y", "The zones' two columns of coordinates."),
    "weights": (str, "FILE", "A table of neighbours: from, to and optionally weight."),
    "retailers": (str, "FILE", "A table of each retailer's volume in each market."),
    "dependence": (str, "KIND", "both, customers, stores or none."),
    "min_distance": (float, "NUMBER", "Raise shorter distances to this."),
    "structure": (str, "KIND", "full, temporal or independent."),
    "controls": (_terms, "TERM,...", "Terms of the formula that are exogenous."),
    "random_slopes": (_terms, "TERM,...", "Terms whose slopes vary by market."),
    "covariates": (_terms, "TERM,...", "Market traits that shift the fields' means."),
    "components": (split_list, "NAME,...", "The fields' components: retailer, distance."),
    "kernel": (
        str,
        "NAME",
        "The spatial covariance: exponential, matern32 or, for kriging, bessel.",
    ),
    "shape": (_number_or_word, "NUMBER", "The competition function's exponent, or 'free'."),
    "logdet": (str, "METHOD", "auto, exact or series."),
    "method": (str, "METHOD", "auto, em or newton."),
    "approximation": (str, "METHOD", "auto, exact or vecchia."),
    "neighbors": (int, "COUNT", "Neighbours in Vecchia's approximation."),
    "draws": (int, "COUNT", "Draws kept from each chain."),
    "warmup": (int, "COUNT", "Sweeps before the first draw."),
    "chains": (int, "COUNT", "Chains to run."),
    "seed": (int, "NUMBER", "The seed of any random numbers."),
    "threads": (int, "COUNT", "The most threads to use; by default all cores."),
}
# These map names to numbers, and their options are repeated.
_ASSIGNED = {
    "fixed": ("--fix", "NAME=VALUE", "Hold a parameter at a value. May be repeated."),
    "priors": ("--prior", "NAME=A,B", "A prior's two numbers. May be repeated."),
}
_NOT_OPTIONS = ("self", "formula", "data", "executor", "progress")


def arguments_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: parameter for name, parameter in parameters.items() if name not in _NOT_OPTIONS}


def flag(argument: str) -> str:
    return _ASSIGNED[argument][0] if argument in _ASSIGNED else "--" + argument.replace("_", "-")


def family_options(family: Family) -> list[click.Option]:
    """One for each argument of the model and of its `fit`. One that is not given is None."""
    options = []
    for name, parameter in (arguments_of(family.model) | arguments_of(family.model.fit)).items():
        default = parameter.default
        if name == "geographic":
            text = "Whether coordinates are degrees; by default their names decide."
            options.append(click.Option(["--geographic/--planar"], default=None, help=text))
        elif name in _ASSIGNED:
            _, metavar, text = _ASSIGNED[name]
            options.append(
                click.Option(
                    [flag(name), name],
                    type=_assignment,
                    metavar=metavar,
                    help=text,
                    multiple=True,
                    callback=lambda _, __, pairs: dict(pairs) or None,
                )
            )
        else:
            kind, metavar, text = _KNOWN.get(name, (_number_or_word, "VALUE", ""))
            text += f" [default: {default}]" if isinstance(default, str | int | float) else ""
            required = default is parameter.empty
            options.append(
                click.Option([flag(name)], type=kind, metavar=metavar, help=text, required=required)
            )
        if name == "retailers":
            options += [
                click.Option(
                    [f"--{column}"],
                    default=column,
                    metavar="COLUMN",
                    help=f"That table's {column} column. [default: {column}]",
                )
                for column in ("retailer", "volume")
            ]
    return options


def command_line(name: str, data: str, formula: str, arguments: Mapping[str, Any]) -> str:
    """The command that fits a model with these arguments, up to its --out."""
    words = ["spmarket", "fit", name, data, "--formula", formula]
    for argument, value in arguments.items():
        words += [
            flag(argument),
            ",".join(value) if isinstance(value, tuple | list) else str(value),
        ]
    return shlex.join(words)


def as_flags(message: str) -> str:
    """A message that names Python's arguments, in the words of the command line."""
    message = message.replace("geographic=False", "--planar").replace(
        "geographic=True", "--geographic"
    )
    message = re.sub(r"fixed=\{'([^']+)': ([^}]+)\}", r"--fix \1=\2", message)
    names = "|".join([*_KNOWN, *_ASSIGNED, "decimal", "encoding"])
    value = r"(?:\('(\w+)', '(\w+)'\)|'([\w.,]+)'|(?=[ ,.]|$))"
    return re.sub(
        rf"(?<![\w'-])({names})={value}",
        lambda match: f"{flag(match[1])} {','.join(filter(None, match.groups()[1:]))}".strip(),
        message,
    )
