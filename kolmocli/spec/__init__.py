"""Files to a checked `Model`: YAML, expressions and tables."""

from kolmocli.spec.configuring import configure
from kolmocli.spec.model import Model
from kolmocli.spec.reading import load, loads
from kolmocli.spec.scope import read_condition

__all__ = ["Model", "configure", "load", "loads", "read_condition"]
