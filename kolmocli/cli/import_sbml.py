"""`kolmo import`."""

import sys
from pathlib import Path

import click

from kolmocli.api.import_sbml import import_sbml
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.values import OUTPUT_FILE
from kolmocli.errors import InputError
from kolmocli.output.files import write_text


@click.command(
    epilog=examples_epilog(
        "kolmo import network.xml -o network.yaml",
        "kolmo import clock.xml --period 24 | kolmo approximate -",
    )
)
@click.argument("source", metavar="SBML")
@click.option("--period", metavar="VALUE", help="Period of a model that depends on time.")
@click.option("-o", "--output", type=OUTPUT_FILE, help="Write the model file here.")
@click.option("-q", "--quiet", is_flag=True, help="No warnings.")
def command(source: str, period: str | None, output: Path | None, quiet: bool) -> None:
    """Turn an SBML file (level 2 or 3) into a model file.

    Each reaction becomes a source of noise, and a reversible one becomes two. Whatever cannot
    be carried over faithfully is refused by name. SBML may be - for standard input.
    """
    delivery = Delivery("table", None if str(output) == "-" else output, quiet)
    delivery.guard([] if source == "-" else [Path(source)])
    if source == "-" and sys.stdin is None:
        raise InputError("SBML is '-', but standard input is closed. Give the file's path.")
    imported = import_sbml(sys.stdin.buffer.read() if source == "-" else source, period=period)
    write_text(delivery.path, [imported.text])
    delivery.warn(imported.warnings)
