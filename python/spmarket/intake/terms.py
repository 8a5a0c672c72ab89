"""Arguments that name terms of the formula, such as `controls`."""

import re
from collections.abc import Iterable
from typing import Any

from spmarket.exceptions import InputError, suggestion
from spmarket.intake.design import Design
from spmarket.intake.formula import columns_of, factor_tree, without_numpy_prefix


def read_names(given: Any, argument: str) -> tuple[str, ...]:
    """One name, several, or None."""
    if given is None:
        return ()
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must list names, not {given!r}.")
    return names


def spelling(text: Any) -> str:
    """One spelling for a term with or without spaces, backticks and `np.`."""
    return re.sub(r"[\s`]", "", without_numpy_prefix(str(text)))


def term_columns(term: Any) -> tuple[str, ...]:
    """The table's columns that one of formulaic's terms uses."""
    return columns_of([tree for factor in term.factors if (tree := factor_tree(factor))])


def find_terms(
    design: Design, wanted: tuple[str, ...], argument: str, *, jointly: bool = True
) -> tuple[str, ...]:
    """The columns of X for each name: a term, one of its columns, or else a column of the table,
    which stands for the terms that use it alone or, if `jointly`, with others so named."""
    if not wanted:
        return ()
    keys, used, found = {spelling(name) for name in wanted}, set(), []
    terms = {term: places for term, places in design.spec.term_indices.items() if term.degree}
    loose = keys - {spelling(term) for term in terms}
    for term, places in terms.items():
        sources = {spelling(name) for name in term_columns(term)}
        by_column = sources <= loose and (jointly or len(sources) == 1)
        for place in places:
            names = term, design.names[place], design.spec.column_names[place]
            hits = (keys & set(map(spelling, names))) | (sources if by_column else set())
            if hits:
                used |= hits
                found.append(design.names[place])
    for name in wanted:
        if spelling(name) not in used:
            hint = suggestion(name, map(str, terms)) if terms else ""
            raise InputError(
                f"{argument} names {name!r}, which is not a term of the formula; it must be on the "
                f"formula's right side too. {hint}".strip()
            )
    return tuple(found)
