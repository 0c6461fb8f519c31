"""The words and signs of an expression, as typed or as pasted from a paper."""

import re
import unicodedata

import symengine

from kolmocli.spec import limits
from kolmocli.spec.symbols import Expr

KEYWORDS = frozenset({"and", "or", "not", "if", "else"})
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"

_NAME = rf"[^\W\d{SUPERSCRIPTS}¼-¾⅐-⅞](?:[^\W{SUPERSCRIPTS}]|[\u0300-\u036f])*"
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_ASCII_TOKEN = re.compile(rf"[A-Za-z_]\w*|{_NUMBER}|\*\*|[<>=!]=|\S")
_TOKEN = rf"{_NAME}|{_NUMBER}|\*\*|[<>=!]=|[{SUPERSCRIPTS}]+|\S"  # slow to compile, seldom needed
NAME = re.compile(_NAME)
NUMBER = re.compile(_NUMBER)
SIGNED_NUMBER = re.compile(f"[-+]?{_NUMBER}")

# One character for one, so that a position in the result is a position in the original.
_PASTED = str.maketrans("−–—‐‑‒﹣－×·⋅∙•∗＊÷⁄∕＋（），ˆ", "--------*******///+(),^")
_SPELLINGS = {"**": "^", "π": "pi", "≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!="}
_LOWERED = str.maketrans(SUPERSCRIPTS, "0123456789+-")


class ExpressionError(Exception):
    """What is wrong with a value, raised where its place in the file is not known."""

    def __init__(self, problem: str, advice: str) -> None:
        super().__init__(problem)
        self.problem = problem
        self.advice = advice


def tokenise(text: str) -> list[str]:
    if text.isascii():
        words = _ASCII_TOKEN.findall(text)
        if "**" not in text:
            return words
    else:
        words = re.findall(_TOKEN, text.translate(_PASTED))
    return [_SPELLINGS.get(word, word) for word in words]


def spans(text: str) -> list[tuple[int, int]]:
    """Where each token stands in `text`."""
    return [match.span() for match in re.finditer(_TOKEN, text.translate(_PASTED))]


def lowered(superscript: str) -> str:
    return superscript.translate(_LOWERED)


def folded(name: str) -> str:
    """One spelling for names that look the same: composed accents, and the micro sign as mu."""
    return name if name.isascii() else unicodedata.normalize("NFC", name).replace("µ", "μ")


def ratio(literal: str) -> tuple[int, int]:
    """The exact value of a `SIGNED_NUMBER`, as a numerator and a power of ten."""
    if len(literal) < 30 and "e" not in literal and "E" not in literal:
        whole, _, decimals = literal.partition(".")
        return int(whole + decimals), 10 ** len(decimals)
    if len(literal) > limits.NUMBER_LENGTH:
        problem = f"a number longer than the limit of {limits.NUMBER_LENGTH} characters"
        raise ExpressionError(problem, "Round it.")
    mantissa, _, exponent = literal.lower().partition("e")
    whole, _, decimals = mantissa.partition(".")
    digits, shift = int(whole + decimals), int(exponent or 0) - len(decimals)
    if not digits:
        return 0, 1
    if not 1e-308 <= abs(float(literal)) <= 1e308:
        raise out_of_range()
    return (digits * 10**shift, 1) if shift >= 0 else (digits, 10**-shift)


def number(literal: str) -> Expr:
    return symengine.Rational(*ratio(literal))


def out_of_range() -> ExpressionError:
    return ExpressionError(
        "a number too large or too small to compute with",
        "Keep magnitudes between 1e-308 and 1e308, in other units if need be.",
    )
