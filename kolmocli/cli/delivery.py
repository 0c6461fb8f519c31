"""Where a command's answer goes and in which format, and what standard error gets beside it."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from kolmocli.errors import InputError, Notice
from kolmocli.output import files
from kolmocli.output.json import json_chunks
from kolmocli.output.progress import Report, progress
from kolmocli.output.terminal import Terminal

_FORMATS = {".csv": "csv", ".json": "json", ".txt": "table"}
_PICTURES = {".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"}
# CSV under one of these names would be a file that its own program cannot open.
_FOREIGN = {".xls", ".xlsx", ".ods", ".tsv", ".yaml", ".yml", ".xml", ".html", ".jsonl"} | {
    *(".parquet", ".feather", ".npy", ".npz", ".mat", ".h5", ".nc", ".rds", ".pkl", ".gz", ".zip")
}


@dataclass(frozen=True)
class Delivery:
    """The meaning of --format, -o and --quiet. `path` is None for standard output."""

    format: str
    path: Path | None
    quiet: bool

    @classmethod
    def choose(cls, format: str | None, path: Path | None, quiet: bool) -> "Delivery":
        """--format decides; failing that, the file's extension; failing that, who is reading."""
        if path is None or str(path) == "-":
            return cls(format or ("table" if _is_terminal(sys.stdout) else "csv"), None, quiet)
        suffix = path.suffix.lower()
        if format is None and suffix in _PICTURES | _FOREIGN:
            hint = "For a figure use --plot." if suffix in _PICTURES else "Choose one of those."
            raise InputError(f"{path}: -o writes .csv, .json or .txt, not {suffix}. {hint}")
        return cls(format or _FORMATS.get(suffix, "csv"), path, quiet)

    def guard(self, inputs: Iterable[Path], *others: Path | None) -> None:
        """Before any work, refuse outputs (-o and `others`) that clash or cannot be written."""
        files.check_outputs([path for path in (self.path, *others) if path is not None], inputs)

    def progress(self, description: str) -> AbstractContextManager[Report]:
        """A progress bar on standard error, to be called with (done, total)."""
        return progress(description, shown=not self.quiet and _is_terminal(sys.stderr))

    def warn(self, notices: Iterable[Notice]) -> None:
        """Print warnings on standard error."""
        if not self.quiet and sys.stderr is not None:
            for line in Terminal.of(sys.stderr).warnings(notices):
                print(line, file=sys.stderr)

    def send(
        self,
        *,
        table: Callable[[Terminal], Iterable[str]],
        csv: Callable[[], Iterable[str]],
        json: Callable[[], object],
        warnings: Callable[[], Iterable[Notice]] = tuple,
    ) -> None:
        """Write the answer in the chosen format, then its warnings. Only what is needed is called.

        `table` gives lines, `csv` gives pieces of text, and `json` gives the document.
        """
        on_screen = self.path is None and _is_terminal(sys.stdout) and _is_terminal(sys.stderr)
        notices = () if self.quiet else tuple(warnings())
        if self.format == "table":
            terminal = Terminal.of(sys.stdout) if self.path is None else Terminal()
            lines = list(table(terminal))
            if notices and not on_screen:  # a saved summary keeps its caveats
                lines += ["", *terminal.warnings(notices)]
            elif notices:
                lines.append("")
            files.write_text(self.path, (line + "\n" for line in lines), terminal.encoding)
        else:
            files.write_text(self.path, csv() if self.format == "csv" else json_chunks(json()))
        self.warn(notices)


def _is_terminal(stream: object) -> bool:
    """Python sets a standard stream to None when it starts with that descriptor closed."""
    return bool(getattr(stream, "isatty", bool)())
