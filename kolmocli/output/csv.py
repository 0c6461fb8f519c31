"""CSV whose numbers round-trip and whose text no spreadsheet takes for a formula."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.output.numbers import number_rows, row_chunks
from kolmocli.output.text import printable


def column_name(kind: str, *names: str) -> str:
    """`cov.x.r` from ("cov", "x", "r"). Names in a model are identifiers, so they hold no dot."""
    return ".".join((kind, *names))


def csv_line(cells: Iterable[object]) -> str:
    """One row of mixed cells. None and NaN are empty."""
    return ",".join(map(_cell, cells)) + "\n"


def csv_rows(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    """A table of mixed cells, row by row."""
    yield csv_line(header)
    yield from map(csv_line, rows)


def csv_columns(header: Sequence[str], blocks: Sequence[Floats]) -> Iterator[str]:
    """A table of numbers, from blocks of shape (rows,) or (rows, k) set side by side."""
    yield csv_line(header)
    for rows in row_chunks(len(blocks[0]), len(header)):
        yield csv_numbers(np.column_stack([block[rows] for block in blocks]))


def csv_numbers(matrix: Floats) -> str:
    """The rows of a matrix. NaN is empty."""
    return "\n".join([*number_rows(matrix), ""]).replace("nan", "")


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return "" if value != value else repr(float(value) + 0.0)
    if isinstance(value, int | np.integer):
        return str(value)
    text = printable(str(value))
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _is_number(text):
        text = "'" + text
    # A semicolon separates cells in many locales, and could start a formula in mid-text.
    if any(mark in text for mark in ',;"'):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
