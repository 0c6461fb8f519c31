"""Numbers as spreadsheets write them, with either decimal mark and with grouped thousands."""

import re
from collections.abc import Iterable
from fractions import Fraction

from kolmocli.spec import tokens
from kolmocli.spec.messages import quoted
from kolmocli.spec.nodes import Node


def _notation(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?P<gap>[{other} '’])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )


_PLAIN = str.maketrans("−–－．０１２３４５６７８９", "---.0123456789")
_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}


def is_number(text: str) -> bool:
    return bool(_marks(text))


def read_column(
    cells: list[Node], title: str, whole_sheet: Iterable[str], delimiter: str
) -> list[Fraction]:
    """One decimal mark holds for a column. Where 1,234 could be either, the rest decides."""
    possible = set(_NOTATIONS)
    for cell in cells:
        marks = _marks(cell.value)
        if not marks:
            problem = (
                f"{quoted(cell.value)} is not a number" if cell.value else "a value is missing"
            )
            advice = "Give a plain number, without a unit, or remove the row."
            raise cell.error(f"{problem} in the column {quoted(title)}", advice)
        if not marks & possible:
            problem = f"the column {quoted(title)} mixes decimal points and decimal commas"
            raise cell.error(problem, "Use one of them throughout.")
        possible &= marks
    unsure = [cell for cell in cells if "." in cell.value or "," in cell.value]
    if len(possible) > 1 and unsure:
        possible = {mark for text in whole_sheet if len(m := _marks(text)) == 1 for mark in m}
        # Only a semicolon suggests a spreadsheet that groups thousands with a point.
        if delimiter != ";" and "," not in possible and not any("," in c.value for c in unsure):
            possible = {"."}
        if len(possible) != 1:
            raise unsure[0].error(
                f"{quoted(unsure[0].value)} is ambiguous: it may have decimals or thousands",
                "Save the numbers without thousands separators, or with one more decimal.",
            )
    return [_value(cell, max(possible)) for cell in cells]


def _tidy(text: str) -> str:
    # A spreadsheet keeps a cell as text with a leading apostrophe, or as ="...".
    text = text.removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return text if text.isascii() else text.translate(_PLAIN)


def _marks(text: str) -> set[str]:
    """The decimal marks under which this is a number."""
    return {mark for mark, notation in _NOTATIONS.items() if notation.fullmatch(_tidy(text))}


def _value(cell: Node, mark: str) -> Fraction:
    literal = re.sub(f"[^-+0-9eE{mark}]", "", _tidy(cell.value)).replace(",", ".")
    try:
        return Fraction(*tokens.ratio(literal))
    except tokens.ExpressionError as error:
        raise cell.error(error.problem, error.advice) from None
