"""Write the references of the commands and of Python: `python -m tests.docs.reference`."""

from pathlib import Path

import click

from kolmocli.cli.group import kolmo
from tests.docs import python_reference

PAGE = Path(__file__).resolve().parents[2] / "docs" / "reference" / "commands.md"
PYTHON_PAGE = PAGE.with_name("python.md")

_INTRODUCTION = """\
# Commands

<!-- Generated from the help texts by `python -m tests.docs.reference`. Do not edit. -->

`kolmo COMMAND --help` prints the same text. Other pages describe
[what is written](outputs.md), the [exit codes](exit-codes.md) and the [warnings](warnings.md).
"""


def reference():
    # A command keeps the help option of its first context, so that must have the real settings.
    root = click.Context(kolmo, info_name="kolmo", **kolmo.context_settings)
    commands = {name: kolmo.get_command(root, name) for name in kolmo.list_commands(root)}
    rows = [
        f"| [`{name}`](#kolmo-{name}) | {_paragraphs(command.help)[0]} |"
        for name, command in commands.items()
    ]
    parts = [_INTRODUCTION.rstrip(), "\n".join(["| Command | Job |", "|---|---|", *rows])]
    for name, command in commands.items():
        parts += _section(name, command, click.Context(command, root, name))
    return "\n\n".join(parts) + "\n"


def _section(name, command, context):
    usage = " ".join(["kolmo", name, *command.collect_usage_pieces(context)])
    yield f"## kolmo {name}"
    yield f"`{usage}`"
    yield from _paragraphs(command.help)
    records = [p.get_help_record(context) for p in command.params if isinstance(p, click.Option)]
    rows = [f"| `{_cell(flags)}` | {_cell(text)} |" for flags, text in filter(None, records)]
    if rows:
        yield "\n".join(["| Option | Meaning |", "|---|---|", *rows])
    if command.epilog:
        lines = [line.strip() for line in command.epilog.split("\n")[2:]]
        yield "\n".join(["```console", *(f"$ {line}" for line in lines), "```"])


def _paragraphs(text):
    return [
        f"```text\n{block.strip()[2:]}\n```" if "\b" in block else " ".join(block.split())
        for block in text.strip().split("\n\n")
    ]


def _cell(text):
    return " ".join(text.split()).replace("|", r"\|")


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
    PYTHON_PAGE.write_text(python_reference.reference(), encoding="utf-8")
