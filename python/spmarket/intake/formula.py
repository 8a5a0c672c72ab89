"""Reading a formula: its columns, the transform of its response, and whether it is only maths."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from spmarket.exceptions import InputError, listing

LOGS = ("log", "log2", "log10", "log1p")
NUMERIC_FUNCTIONS = (
    *LOGS,
    *("logit", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh", "minimum", "maximum"),
    *("center", "scale", "standardize", "poly", "bs", "cr"),
)
# All that a formula from a file or the command line may call.
SAFE_FUNCTIONS = (*NUMERIC_FUNCTIONS, "I", "Q", "C", "Treatment", "Sum")

_SAFE_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.USub, ast.UAdd, ast.Invert, ast.BitAnd, ast.BitOr),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_NAMESPACES = ("np", "contr", "Treatment", "Sum")


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    text: str
    left: Any  # formulaic's terms
    right: Any
    response_columns: tuple[str, ...]
    regressor_columns: tuple[str, ...]
    numeric_columns: frozenset[str]  # the response, and whatever enters a numeric function
    logged_columns: frozenset[str]  # those whose plain logarithm is taken
    link: str | None  # "identity", one of LOGS, "logit", or None for another transform

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.response_columns + self.regressor_columns))


def parse_formula(text: Any) -> ParsedFormula:
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be text such as 'log(sales) ~ price', not {type(text).__name__}."
        )
    return _parse(text)


@lru_cache(maxsize=128)
def _parse(text: str) -> ParsedFormula:
    try:
        formula: Any = formulaic.Formula(text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The formula {text!r} cannot be read: {cause}") from None
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    simple = all(isinstance(side, formulaic.SimpleFormula) for side in (left, right))
    if not simple or left is None or len(left) != 1 or len(left[0].factors) != 1:
        raise InputError(
            f"The formula {text!r} must have one response, then '~', then the regressors, such as "
            "'log(sales) ~ price'. Wrap arithmetic in I(...)."
        )
    responses, regressors = _trees(left), _trees(right)
    calls = [
        node
        for tree in responses + regressors
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    ]
    if not (response_columns := columns_of(responses)):
        raise InputError(f"The response of {text!r} must use a column of the table.")
    response = responses[0]
    link = "identity" if isinstance(response, ast.Name) else _function_name(response)
    link = "identity" if link in ("I", "Q") else link
    numeric = [
        call.args[0] for call in calls if _function_name(call) in NUMERIC_FUNCTIONS and call.args
    ]
    logged = [call.args[0] for call in calls if _function_name(call) in LOGS[:3] and call.args]
    compared = [
        node
        for tree in responses + numeric
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
    ]
    return ParsedFormula(
        text,
        left,
        right,
        response_columns,
        columns_of(regressors),
        frozenset(columns_of(responses + numeric)) - frozenset(columns_of(compared)),
        frozenset(node.id for node in logged if isinstance(node, ast.Name)),
        link if link in ("identity", "logit", *LOGS) else None,
    )


def check_safe(text: str) -> None:
    """Refuse a formula that could run code, before any of it is evaluated."""
    formula = parse_formula(text)
    for tree in (*_trees(formula.left), *_trees(formula.right)):
        for node in ast.walk(tree):
            if not _is_safe(node):
                raise InputError(
                    f"The formula may not use {ast.unparse(node) or type(node).__name__!r}. In a "
                    "saved model or on the command line it may use columns, arithmetic and "
                    f"{listing(SAFE_FUNCTIONS, 40)}. Compute anything else as a column first."
                )


def without_numpy_prefix(text: str) -> str:
    """`np.log(x)` as `log(x)`, for the functions that have both spellings."""
    names = "|".join(NUMERIC_FUNCTIONS)
    quoted_or_prefix = rf"""(`[^`]*`|"[^"]*"|'[^']*')|(?<![\w.])np\.(?=(?:{names})\()"""
    return re.sub(quoted_or_prefix, lambda match: match[1] or "", text)


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id in SAFE_FUNCTIONS
    if isinstance(node, ast.keyword):
        return node.arg is not None
    if isinstance(node, ast.BinOp):
        # Without a column this is Python's own arithmetic, where 9**9**9 never ends.
        literals = (ast.List, ast.Tuple)
        if any(
            isinstance(side, literals) or isinstance(getattr(side, "value", 0), str | bytes)
            for side in (node.left, node.right)
        ):
            return False
        return not isinstance(node.op, ast.Pow) or bool(columns_of([node])) or _is_small_power(node)
    return isinstance(node, _SAFE_NODES)


def _is_small_power(node: ast.BinOp) -> bool:
    exponent = getattr(node.right, "value", None)
    return (
        isinstance(node.left, ast.Constant) and isinstance(exponent, int | float) and exponent < 100
    )


def factor_tree(factor: Any) -> ast.expr | None:
    """A factor's syntax tree, in which a quoted column is a plain name; None for a number."""
    method = factor.eval_method.value
    if method == "lookup":
        return ast.Name(factor.expr, ast.Load())
    return _python_tree(factor.expr) if method == "python" else None


def _trees(side: Any) -> list[ast.expr]:
    return [tree for term in side for factor in term.factors if (tree := factor_tree(factor))]


def _python_tree(code: str) -> ast.expr:
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        key = f"_quoted_{len(quoted)}_"
        quoted[key] = match[1]
        return key

    try:
        tree = ast.parse(re.sub("`([^`]*)`", placeholder, code).strip(), mode="eval").body
    except SyntaxError:
        raise InputError(f"The formula's term {code!r} cannot be read.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
        elif isinstance(node, ast.Constant) and "_quoted_" in repr(node.value):
            raise InputError(f"The formula's term {code!r} has backticks inside quotes.")
    return tree


def _function_name(node: ast.AST) -> str | None:
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "id", None) or getattr(function, "attr", None)


def columns_of(trees: list[Any]) -> tuple[str, ...]:
    names = []
    for tree in trees:
        nodes = list(ast.walk(tree))
        functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Name) and id(node) not in functions:
                if node is tree or node.id not in _NAMESPACES:
                    names.append(node.id)
            elif isinstance(node, ast.Call) and _function_name(node) == "Q" and node.args:
                names.append(str(getattr(node.args[0], "value", "")))
    return tuple(dict.fromkeys(names))
