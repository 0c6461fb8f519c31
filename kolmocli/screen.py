"""How much room text takes on a terminal, which carets and tables both need to know."""

import unicodedata


def screen_width(text: str) -> int:
    """In columns: an East Asian character takes two, and a combining accent none."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )
