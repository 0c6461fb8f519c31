"""`kolmo examples`."""

import sys

import click

from kolmocli.api.examples import example, example_path, examples
from kolmocli.cli.group import examples_epilog
from kolmocli.output.files import write_text, writing
from kolmocli.output.terminal import Terminal


@click.command(
    epilog=examples_epilog(
        "kolmo examples",
        "kolmo examples logistic-ou > model.yaml",
    )
)
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the bundled models, or print the one called NAME."""
    if name is not None:
        text = example_path(name).read_bytes()
        with writing(None) as stream:
            stream.write(text)
        return
    terminal = Terminal.of(sys.stdout)
    lines = terminal.fields([(name, example(name).name) for name in examples()])
    write_text(None, (line + "\n" for line in lines), terminal.encoding)
