"""A network as the text of a model file, laid out as a person would write it."""

import re
from collections.abc import Iterator, Mapping

import yaml

from kolmocli.spec.sbml.network import Network
from kolmocli.spec.sbml.tree import Node, show

_PLAIN = re.compile(r"[\w(-][\w ()*/^+<>=!.,-]*(?<! )", re.ASCII)
_NOT_TEXT = re.compile(r"yes|no|on|off|true|false|null|-|- .*", re.IGNORECASE)


def model_text(settings: Mapping[str, tuple[str, str]], network: Network) -> str:
    """`settings` holds the keys that head the file, each with its value and a comment."""
    lines = [_line(0, key, value, comment) for key, (value, comment) in settings.items() if value]
    lines += _section("parameters", network.parameters, network.labels)
    lines += _section("definitions", network.definitions, network.labels)
    lines += _section("state", network.state, network.labels)
    lines += _section("f", network.drift, {})
    if network.reactions:
        lines += ["", "reactions:"]
    for reaction in network.reactions:
        change = ", ".join(
            f"{_scalar(state)}: {_scalar(show(step), in_braces=True)}"
            for state, step in reaction.change.items()
        )
        lines += [
            f"  {_scalar(reaction.name)}:{_comment(reaction.label)}",
            _line(4, "rate", show(reaction.rate), ""),
            f"    change: {{{change}}}",
        ]
    return "\n".join(lines) + "\n"


def _section(title: str, entries: Mapping[str, Node], labels: Mapping[str, str]) -> Iterator[str]:
    if entries:
        yield from ("", f"{title}:")
    for key, node in entries.items():
        yield _line(2, key, show(node), labels.get(key, ""))


def _line(indent: int, key: str, value: str, comment: str) -> str:
    return f"{' ' * indent}{_scalar(key)}: {_scalar(value)}{_comment(comment)}"


def _scalar(text: str, *, in_braces: bool = False) -> str:
    """The text, in quotes wherever a YAML reader could take it for something else."""
    if _PLAIN.fullmatch(text) and not _NOT_TEXT.fullmatch(text) and not (in_braces and "," in text):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=float("inf")).strip()


def _comment(text: str) -> str:
    # A line break would end the comment, and let a name in the SBML write keys of the model.
    words = "".join(char if char.isprintable() else " " for char in text).split()
    return f"  # {' '.join(words)}" if words else ""
