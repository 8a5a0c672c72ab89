"""What all the fits of a batch have in common, checked once before any of them starts."""

import inspect
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spmarket.arguments import whole_number
from spmarket.exceptions import InputError, listing, suggestion
from spmarket.intake.formula import parse_formula
from spmarket.intake.table import get_column
from spmarket.model import Model
from spmarket.registry import FAMILIES
from spmarket.space.weights import as_weights

# The arguments by which models name a column of ids or periods.
_COLUMN_ARGUMENTS = ("unit", "store", "zone", "market", "time")


@dataclass(frozen=True, eq=False)
class Job:
    """`arguments` build the model and `options` fit it, on `threads` threads; both include their
    defaults. `token` tells a worker when one batch has given way to another."""

    model: type[Model]
    formula: str
    arguments: dict[str, Any]
    options: dict[str, Any]
    threads: int
    window: int | None
    step: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def build(self, rows: pd.DataFrame) -> Model:
        model: Callable[..., Model] = self.model
        return model(self.formula, rows, **self.arguments)


def read_job(
    model: Any,
    formula: str,
    table: pd.DataFrame,
    arguments: Mapping[str, Any],
    options: Any,
    window: Any,
    step: Any,
) -> Job:
    if not (isinstance(model, type) and issubclass(model, Model)) or inspect.isabstract(model):
        known = ", ".join(f"spm.{family.model.__name__}" for family in FAMILIES.values())
        raise InputError(f"fit_many needs the class of a model, one of {known}; not {model!r}.")
    arguments = _with_defaults(model, arguments, model.__name__)
    _check_columns(model, formula, table, arguments)
    weights = arguments.get("weights")
    if not (weights is None or sparse.issparse(weights) or isinstance(weights, np.ndarray | list)):
        arguments["weights"] = as_weights(weights)

    step = whole_number("step", step)
    if window is not None:
        window = whole_number("window", window)
        if "time" not in arguments:
            raise InputError(
                f"{model.__name__} has no periods, so it has no windows. To fit each period apart, "
                "name its column in by=."
            )
    elif step != 1:
        raise InputError("step is the distance between windows, so it needs window= too.")
    return Job(model, formula, arguments, *_read_options(model, options), window, step)


def _read_options(model: type[Model], given: Any) -> tuple[dict[str, Any], int]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"fit_options must be a dict such as {{'seed': 1}}, not {given!r}.")
    for name in ("executor", "progress"):
        if name in given:
            raise InputError(f"Pass {name}= to fit_many itself, not in fit_options.")
    options = _with_defaults(model.fit, given, f"{model.__name__}.fit")
    whole_number("seed", options.get("seed", 0), least=0)
    options.pop("progress", None)
    threads = options.pop("threads", None)
    return options, 1 if threads is None else whole_number("threads", threads)


def _with_defaults(function: Any, given: Mapping[str, Any], title: str) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    known = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    for name in given:
        if name not in known and not takes_any:
            of_fit = isinstance(function, type) and name in _fit_arguments(function)
            hint = "It belongs in fit_options." if of_fit else suggestion(str(name), known)
            raise InputError(f"{title} has no argument {name!r}. {hint}")
    values = known | dict(given)
    if lacking := [name for name, value in values.items() if value is inspect.Parameter.empty]:
        raise InputError(f"{title} needs a value for {listing(lacking)}.")
    return values


def _fit_arguments(model: Any) -> Mapping[str, Any]:
    return inspect.signature(model.fit).parameters


def _check_columns(
    model: type[Model], formula: str, table: pd.DataFrame, arguments: Mapping[str, Any]
) -> None:
    for name in parse_formula(formula).columns:
        if name not in model._computed_columns:
            get_column(table, name, "the formula")
    for role, value in arguments.items():
        if role in _COLUMN_ARGUMENTS and value is not None:
            get_column(table, value, role)
        elif role.endswith("coords") and isinstance(value, list | tuple):
            for name in value:
                get_column(table, name, role)
