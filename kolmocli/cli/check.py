"""`kolmo check`."""

import sys

import click

from kolmocli.api.check import check
from kolmocli.api.settings import Settings
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import model_argument, settings_options
from kolmocli.cli.reading import read_model
from kolmocli.output.equations import equations_summary
from kolmocli.output.files import write_text
from kolmocli.output.terminal import Terminal


@click.command(epilog=examples_epilog("kolmo check model.yaml"))
@model_argument
@settings_options
def command(source: str, settings: Settings) -> None:
    """Read a model and print its equations as understood.

    Definitions and reactions are written out. Also shows the parameters' values, conservation
    laws and switching times. Solves nothing.
    """
    system = check(read_model(source, settings))
    terminal = Terminal.of(sys.stdout)
    lines = equations_summary(system, terminal)
    write_text(None, (line + "\n" for line in lines), terminal.encoding)
    Delivery("table", None, quiet=False).warn(system.model.notices)
