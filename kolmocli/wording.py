"""Messages in the caller's terms, and the shares that they name.

Every message is written once, with the command's options: "Try --method plna". A caller in Python
gets it with the function's arguments instead: 'Try `method="plna"`'. Files always hold the first.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from kolmocli.errors import KolmoError

_COMMAND_LINE = ContextVar("command_line", default=False)

# An option's argument has its name with underscores, unless it is renamed here.
_RENAMED = {"set": "parameters", "range": "ranges"}
_SWITCHES = "certify check-noise expand explain independent moments prove transient variances-only"
_CHOICES = {
    "about": "orbit|trajectory",
    "initial": "start|law",
    "method": "pnoa|plna|mixed|both",
    "scheme": "weak2|euler|milstein|implicit|exact",
    "solver": "auto|canonical|doubling",
    "wrt": "epsilon|period",
}
_VALUED = (
    "ahead at bounds cycles dt epsilon estimate frequencies jobs lags order paths period "
    "points profile range rtol scheduler seed set start start-time starts states table time times "
    "tolerance until vary"
)
# What has no counterpart word for word.
_PHRASES = {
    "--format csv": "`to_pandas()`",
    "--format json": "`to_document()`",
    "--plot": "`plot()`",
    "add -o FILE.csv": "call `to_pandas()`",
    "add -o sweep.csv": "call `to_pandas()`",
    "--times a,b,c": "`times=[a, b, c]`",
    "--vary NAME=from:to:count, or --table FILE": '`vary={"NAME": values}`, or `table`',
    "--estimate adds their errors": "forecast from a fit to add their errors",
    "'kolmo simulate --observe'": "`kolmocli.observe()`",
    "--observe": "`kolmocli.observe()`",
    "'kolmo import'": "`kolmocli.import_sbml()`",
    "kolmo verify-pd MODEL -o certificate.json": "`kolmocli.verify_pd()`",
}

_NAMES = "|".join([*_SWITCHES.split(), *_CHOICES, *_VALUED.split()])
_END = r"(?![\w/=-]|\.\w)"  # so not the start of a file's name
_OPTION = rf"--(?P<name>{_NAMES}){_END}"
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_PARTS = re.compile(
    "|".join(
        [
            rf"(?P<phrase>(?<!\S)(?:{'|'.join(map(re.escape, _PHRASES))}){_END})",
            r"(?<!\w)'kolmo (?P<command>[a-z-]+)(?P<options>(?: [\w-]+)*)'",
            # The user's own text: a line of a file, or anything in quotes.
            r"^ *\d+ \| .*$",
            r"(?<!\w)'(?![.,;]? ).*?'(?!\w)",
            rf"(?<![^\s(]){_OPTION}(?: (?P<value>{_NUMBER}|T|[a-z]\w*){_END})?",
        ]
    ),
    re.MULTILINE,
)


@contextmanager
def command_line_wording() -> Iterator[None]:
    """Within this block, messages stay as they were written."""
    token = _COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _COMMAND_LINE.reset(token)


def for_caller(message: str) -> str:
    """The message as it was written for the command line, and in Python's terms elsewhere."""
    return message if _COMMAND_LINE.get() else _PARTS.sub(_in_python, message)


@contextmanager
def rewording_refusals() -> Iterator[None]:
    """Put a refusal that leaves this block in the caller's terms."""
    try:
        yield
    except KolmoError as error:
        error.args = (for_caller(str(error)),)
        raise


def _in_python(part: re.Match[str]) -> str:
    if part["phrase"]:
        return _PHRASES[part["phrase"]]
    if part["command"]:
        options = re.findall(r"--([\w-]+)(?: (\w+))?", part["options"])
        given = ", ".join(_argument(name, value)[0] for name, value in options)
        return f"`kolmocli.{part['command'].replace('-', '_')}({given})`"
    if part["name"]:
        argument, rest = _argument(part["name"], part["value"] or "")
        return f"`{argument}` {rest}".rstrip()
    return part[0]


def _argument(option: str, following: str) -> tuple[str, str]:
    """The argument, and the word after the option unless that was its value."""
    name = _RENAMED.get(option, option.replace("-", "_"))
    if option in _SWITCHES.split():
        return f"{name}=True", following
    if following and following in _CHOICES.get(option, "").split("|"):
        return f'{name}="{following}"', ""
    if re.fullmatch(f"{_NUMBER}|T", following):
        return f"{name}={following}", ""
    return name, following


def percent(fraction: float, digits: int = 2) -> str:
    """0.0123 as '1.2 %'. What is below any run's resolution is 0."""
    if not math.isfinite(fraction):
        return "–"
    value = 100 * float(fraction)
    if value < 1e-5:
        return "0 %"
    if value >= 1e6:
        return f"{value:.{digits}g} %"
    if value >= 10 ** (digits - 1):
        return f"{value:.0f} %"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.12f}".rstrip("0").rstrip(".") + " %"
