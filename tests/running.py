"""Running `kolmo` from a test, in this process or in one of its own."""

import csv
import io
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np

from kolmocli.cli.main import run

ROOT = Path(__file__).resolve().parents[1]
CASES = ROOT / "tests" / "cases"
MODELS = ROOT / "models"
COMMAND = (sys.executable, "-m", "kolmocli")


@dataclass(frozen=True)
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise ValueError(f"{constant} is not JSON")

        assert self.out, self.err
        return json.loads(self.out, parse_constant=refuse)

    @property
    def rows(self):
        assert self.out, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def columns(self):
        rows = self.rows
        return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


class _Stream(io.TextIOWrapper):
    def __init__(self, content=b"", terminal=False):
        super().__init__(io.BytesIO(content), encoding="utf-8", errors="backslashreplace")
        self.terminal = terminal

    def isatty(self):
        return self.terminal

    def text(self):
        self.flush()
        return self.buffer.getvalue().decode()


def kolmo(*arguments, stdin="", terminal=False):
    """Run a command line in this process. With `terminal`, both outputs claim to be one."""
    given = _Stream(stdin.encode() if isinstance(stdin, str) else stdin)
    out, err = _Stream(terminal=terminal), _Stream(terminal=terminal)
    with mock.patch.multiple(sys, stdin=given, stdout=out, stderr=err):
        code = run([str(argument) for argument in arguments])
    return Run(int(code), out.text(), err.text())


def kolmo_process(*arguments, **options):
    """Run a command line as a process; `options` go to `subprocess.run`."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8", **options
    )
    return Run(done.returncode, done.stdout, done.stderr)
