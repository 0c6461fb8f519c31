"""The parts that messages about input are made of."""

import unicodedata
from collections.abc import Iterable
from itertools import islice

from kolmocli.screen import screen_width

DECIMAL_POINT = "Write numbers with a decimal point and no separators, as in 0.5 or 12000."
_EXCERPT_WIDTH = 100


def harmless(text: str) -> str:
    """Text with each control or invisible character spelt out, so no terminal acts on it."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: str) -> str:
    """A user's text, fit to stand inside a sentence."""
    return f"'{harmless(text if len(text) <= 60 else text[:57] + '...')}'"


def listed(names: Iterable[str]) -> str:
    """The first few names, quoted."""
    first = list(islice(names, 13))
    return ", ".join(map(quoted, first[:12])) + (", ..." if len(first) > 12 else "")


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """The known word that `word` most resembles, if any, and then the advice `otherwise`."""
    import difflib

    def plain(name: str) -> str:
        return unicodedata.normalize("NFKC", name[:80]).casefold()

    candidates = {plain(name): name for name in islice(known, 20_000)}
    close = difflib.get_close_matches(plain(word), candidates, n=1, cutoff=0.6)
    if not close:
        return otherwise
    guess = f"Did you mean {quoted(candidates[close[0]])}?"
    return f"{guess} Otherwise {otherwise[0].lower()}{otherwise[1:]}"


def pointed(origin: str, text: str, start: int, end: int, problem: str, advice: str) -> str:
    """A message with its place, the line of `text` and carets under `text[start:end]`."""
    start = min(start, len(text))
    line_start = text.rfind("\n", 0, start) + 1
    line = text[line_start:].partition("\n")[0]
    number, column = text.count("\n", 0, start) + 1, start - line_start
    left = column - _EXCERPT_WIDTH // 2 if column > _EXCERPT_WIDTH - 20 else 0
    right = left + _EXCERPT_WIDTH
    before = ("..." if left else "") + harmless(line[left:column])
    marked = harmless(line[column : min(column + end - start, right)])
    after = harmless(line[column:right]) + ("..." if len(line) > right else "")
    gutter = f"{number:>5}"
    lines = [
        f"{harmless(origin)}:{number}:{column + 1}: {problem}",
        f"{gutter} | {before}{after}",
        f"{' ' * len(gutter)} | {' ' * screen_width(before)}{'^' * max(1, screen_width(marked))}",
        advice,
    ]
    return "\n".join(lines)
