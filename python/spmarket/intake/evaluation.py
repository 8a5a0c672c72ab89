"""One side of a formula, evaluated on a frame."""

import ast
import math
import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from scipy.special import logit

from spcore.arrays import Bools, Floats
from spmarket.exceptions import InputError
from spmarket.intake.formula import columns_of, factor_tree, parse_formula

_PLAIN = ("exp", "abs", "sin", "cos", "tan", "tanh", "minimum", "maximum")
# name: the function, the values that it cannot take, and what to call them
_GUARDED: dict[str, tuple[Any, Callable[[Floats], Bools], str]] = {
    "log": (np.log, lambda x: x <= 0, "zero or negative {} under a log"),
    "log2": (np.log2, lambda x: x <= 0, "zero or negative {} under a log"),
    "log10": (np.log10, lambda x: x <= 0, "zero or negative {} under a log"),
    "log1p": (np.log1p, lambda x: x <= -1, "{} of -1 or less under log1p"),
    "sqrt": (np.sqrt, lambda x: x < 0, "negative {} under a square root"),
    "logit": (logit, lambda x: (x <= 0) | (x >= 1), "{} not between 0 and 1 under a logit"),
}


_STATELESS = {*_PLAIN, *_GUARDED, "I"}
_ARITHMETIC = (ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp, ast.operator, ast.USub)


class Evaluation:
    """The "left" or "right" `side` of a formula. `faults` maps each reason to the rows it spoils.

    With `fitted`, the levels, centres and knots are that evaluation's. Plain arithmetic on numbers
    has none, and skips formulaic, whose milliseconds would outweigh a small fit.
    """

    def __init__(
        self, formula: str, side: str, frame: pd.DataFrame, fitted: "Evaluation | None" = None
    ) -> None:
        self.faults: dict[str, Bools] = {}
        self._terms, self._frame = getattr(parse_formula(formula), side), frame
        plan = _plain_terms(formula, side)
        if fitted is not None:
            self.is_plain: bool = fitted.is_plain
        else:
            self.is_plain = plan is not None and all(frame[c].dtype == float for c in plan[1])
        try:
            with np.errstate(all="ignore"):
                if plan and self.is_plain:
                    self.names, self.values = tuple(plan[0]), self._by_arithmetic(*plan)
                else:
                    matrix = self._by_formulaic(None if fitted is None else fitted.spec)
                    self.spec, self.names = matrix.model_spec, tuple(matrix.model_spec.column_names)
                    self.values = np.ascontiguousarray(matrix, dtype=float).reshape(len(frame), -1)
        except (FormulaicError, ArithmeticError, TypeError, ValueError) as error:
            raise InputError(f"The formula cannot be evaluated: {error}") from None
        if not self.faults and not np.isfinite(self.values).all():
            for name, column in zip(self.names, self.values.T, strict=True):
                if not np.isfinite(column).all():
                    self.faults[f"no finite {name}"] = ~np.isfinite(column)

    @cached_property
    def spec(self) -> ModelSpec:
        with np.errstate(all="ignore"):
            return self._by_formulaic(None).model_spec

    def _by_arithmetic(self, terms: dict[str, list[CodeType]], columns: tuple[str, ...]) -> Floats:
        names = self._functions() | {"I": lambda values: values, "__builtins__": {}}
        names |= {name: self._frame[name] for name in columns}
        values = np.empty((len(self._frame), len(terms)))
        for place, factors in enumerate(terms.values()):
            values[:, place] = math.prod(np.asarray(eval(code, names)) for code in factors)
        return values

    def _by_formulaic(self, spec: ModelSpec | None) -> Any:
        functions = self._functions()
        context = functions | {"np": SimpleNamespace(**(vars(np) | functions))}
        materializer = PandasMaterializer(self._frame.reset_index(drop=True), context=context)
        if spec is None:
            fresh = ModelSpec(formula=self._terms, output="numpy", na_action="ignore")
            return materializer.get_model_matrix(fresh)
        # formulaic would only warn, and treat a new level as the reference one.
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            try:
                return materializer.get_model_matrix(spec)
            except DataMismatchWarning as warning:
                raise ValueError(
                    f"a category has a new level. {str(warning).split('. ')[0]}"
                ) from None

    def _functions(self) -> dict[str, Any]:
        functions = {name: getattr(np, name) for name in _PLAIN}
        return functions | {name: self._guard(*rule) for name, rule in _GUARDED.items()}

    def _guard(self, function: Any, outside: Callable[[Floats], Bools], reason: str) -> Any:
        def guarded(values: Any) -> Any:
            array = np.asarray(values, dtype=float)
            bad = outside(array)
            if array.shape == (len(self._frame),) and bad.any():
                key = reason.format(getattr(values, "name", None) or "value")
                self.faults[key] = self.faults.get(key, False) | bad
                # A stand-in, so that center() or poly() around it can still be evaluated.
                array = np.where(bad, 0.5, array)
            return function(array)

        return guarded


@lru_cache(maxsize=256)
def _plain_terms(
    formula: str, side: str
) -> tuple[dict[str, list[CodeType]], tuple[str, ...]] | None:
    """Each term's factors, compiled, and their columns; None unless all are plain arithmetic."""
    terms: dict[str, list[CodeType]] = {}
    trees = []
    for term in getattr(parse_formula(formula), side):
        factors = [] if str(term) == "1" else [factor_tree(factor) for factor in term.factors]
        if not all(
            tree and columns_of([tree]) and all(map(_is_plain, ast.walk(tree))) for tree in factors
        ):
            return None
        expressions = [ast.fix_missing_locations(ast.Expression(tree)) for tree in factors if tree]
        name = ":".join(factor.expr for factor in term.factors) if factors else "Intercept"
        terms[name] = [compile(expression, "<formula>", "eval") for expression in expressions]
        trees += factors
    columns = columns_of(trees)
    return None if {*_STATELESS, "Intercept"} & set(columns) else (terms, columns)


def _is_plain(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) in _STATELESS
    return isinstance(node, _ARITHMETIC)
