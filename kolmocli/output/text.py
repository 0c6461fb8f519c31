"""Users' text made safe to show: it stays text, and never becomes a command to the terminal."""

import unicodedata

_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in several scripts


def printable(text: str, *, keep_lines: bool = False) -> str:
    """Spell out control and direction-changing characters; fold line breaks unless kept."""
    if text.isprintable():
        return text
    if keep_lines:
        return "\n".join(printable(line) for line in text.split("\n"))
    return "".join(map(_shown, text.replace("\r\n", "\n")))


def _shown(character: str) -> str:
    if character.isprintable() or character in _JOINERS:
        return character
    if character in "\t\n" or unicodedata.category(character).startswith("Z"):
        return " "
    return character.encode("unicode_escape").decode()


def counted(count: int, noun: str) -> str:
    """'1 state', '2 states'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: "list[str] | tuple[str, ...]", most: int = 6) -> str:
    """'a, b, c', cut short with a count of the rest."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"
