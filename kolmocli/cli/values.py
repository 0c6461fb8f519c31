"""Types of option values. They refuse what `float` alone lets through, such as nan and inf."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    ValueType = click.ParamType[Any]
else:  # not generic in the older releases of click
    ValueType = click.ParamType


class Number(ValueType):
    """A finite number, strictly between the bounds that are given. A fraction may be in %."""

    name = "number"

    def __init__(self, above: float = -math.inf, below: float = math.inf) -> None:
        self.above, self.below = above, below

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            text = str(value).replace("−", "-")
            number = float(re.sub(r"\s*%$", "e-2", text) if self.below == 1 else text)
        except ValueError:
            self.fail(f"'{value}' is not a number. Write it like 0.25 or 1e-6.", param, ctx)
        if not math.isfinite(number):
            self.fail(f"'{value}' is not a finite number.", param, ctx)
        if number <= self.above:
            self.fail(f"{value} is too small: it must be above {self.above:g}.", param, ctx)
        if number >= self.below:
            self.fail(f"{value} is too large: it must be below {self.below:g}.", param, ctx)
        return number


class Count(ValueType):
    """A whole number, which may be written as 1e5."""

    name = "count"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = POSITIVE.convert(value, param, ctx)
        if number != int(number):
            self.fail(f"'{value}' is not a whole number.", param, ctx)
        return int(number)


class CommaList(ValueType):
    """Values of one type with commas between them."""

    name = "list"

    def __init__(self, item: ValueType) -> None:
        self.item = item

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return value
        parts = [part.strip() for part in value.strip().removesuffix(",").split(",")]
        if not all(parts):
            self.fail(f"'{value}' has an empty entry. Write it like a,b,c.", param, ctx)
        return tuple(self.item.convert(part, param, ctx) for part in parts)


class Assignment(ValueType):
    """`NAME=VALUE`, as the pair of its two sides."""

    name = "NAME=VALUE"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, str]:
        name, _, text = (part.strip() for part in value.partition("="))
        if not name or not text:
            self.fail(f"'{value}' is not of the form NAME=VALUE.", param, ctx)
        if re.search(r",\s*\w+\s*=(?!=)", text):
            self.fail(f"'{value}' holds several names. Repeat the option for each.", param, ctx)
        return name, text


class FileName(click.Path):
    """The name of a file. `Path` would drop the slash that makes `results/` a folder."""

    def __init__(self, *, dash: bool) -> None:
        super().__init__(allow_dash=dash)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        if not os.path.basename(value):
            self.fail(f"'{value}' does not end in the name of a file.", param, ctx)
        if value == "-" and not self.allow_dash:
            self.fail("it must name a file, and - means no stream here.", param, ctx)
        return Path(value)


FINITE = Number()
POSITIVE = Number(above=0)
FRACTION = Number(above=0, below=1)
NAMES = CommaList(click.STRING)
FILE = FileName(dash=False)
OUTPUT_FILE = FileName(dash=True)
