"""A fit as text and as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

_WIDTH = 96
_HEADINGS = {
    "std_error": "std. error",
    "p_value": "p",
    "lower": "2.5%",
    "upper": "97.5%",
    "note": "",
}


class Summary(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarize(
    title: str,
    facts: Mapping[str, str],
    table: pd.DataFrame,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Summary:
    header, body = format_table(table)
    lists = {name: items for name, items in (("Warnings", warnings), ("Notes", notes)) if items}
    summary = Summary(_text(title, facts, [header, *body], lists))
    summary.html = _html(title, facts, header, body, lists)
    return summary


def format_table(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, as text."""
    body = [
        [str(name), *(format_cell(column, value) for column, value in row.items())]
        for name, row in table.iterrows()
    ]
    return ["", *(_HEADINGS.get(name, name) for name in table.columns)], body


def format_cell(column: Any, value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    if column == "p_value":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column == "z":
        return f"{value:.2f}"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"


def _text(
    title: str, facts: Mapping[str, str], rows: list[list[str]], lists: Mapping[str, Sequence[str]]
) -> str:
    lines = [title, "=" * len(title)]
    indent = max(map(len, facts)) + 2
    for name, fact in facts.items():
        lines += _wrap(fact, name.ljust(indent))
    lines.append("")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [
            cell.rjust(width) if heading else cell.ljust(width)
            for cell, width, heading in zip(row, widths, rows[0], strict=True)
        ]
        lines.append("  ".join(cells).rstrip())
    for name, items in lists.items():
        lines += ["", name, *(line for item in items for line in _wrap(item, "- "))]
    return "\n".join(lines)


def _wrap(text: str, lead: str) -> list[str]:
    hanging = " " * len(lead)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=lead, subsequent_indent=hanging, break_on_hyphens=False
    )


def _html(
    title: str,
    facts: Mapping[str, str],
    header: list[str],
    body: list[list[str]],
    lists: Mapping[str, Sequence[str]],
) -> str:
    def row(cells: Sequence[str], tag: str = "td") -> str:
        rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f'<tr><th style="text-align: left">{escape(cells[0])}</th>{rest}</tr>'

    parts = [
        f"<h3>{escape(title)}</h3>",
        f"<table>{''.join(map(row, facts.items()))}</table>",
        f"<table><thead>{row(header, 'th')}</thead>",
        f"<tbody>{''.join(map(row, body))}</tbody></table>",
    ]
    for name, items in lists.items():
        parts.append(f"<h4>{name}</h4><ul>{''.join(f'<li>{escape(i)}</li>' for i in items)}</ul>")
    return "\n".join(parts)
