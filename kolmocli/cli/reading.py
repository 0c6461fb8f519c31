"""From the MODEL argument and the settings on the command line to a model."""

import sys
from pathlib import Path

from kolmocli import spec
from kolmocli.api.settings import Settings, configured
from kolmocli.errors import InputError
from kolmocli.spec.limits import FILE_BYTES
from kolmocli.spec.model import Model


def read_model(source: str, settings: Settings) -> Model:
    """Load a path, or standard input for `-`, and apply the settings."""
    if source != "-":
        return configured(spec.load(source), settings)
    if sys.stdin is None:
        raise InputError("MODEL is '-', but standard input is closed. Give the model's path.")
    text = sys.stdin.buffer.read(FILE_BYTES + 1)  # one more, so that the reader refuses it
    return configured(spec.loads(text, origin="<stdin>", folder=Path()), settings)
