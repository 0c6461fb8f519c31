"""Reading the parts of a witness, which may have been edited into anything."""

import re
from collections.abc import Collection
from fractions import Fraction
from typing import Any, TypeVar

from flint import fmpq

from kolmocli.certify.certificate import Rejected
from kolmocli.certify.coefficients import Identity
from kolmocli.certify.structure import Vector
from kolmocli.system import System

T = TypeVar("T")

_FRACTION = re.compile(r"-?[0-9]{1,4000}(/[1-9][0-9]{0,4000})?")


def part(record: object, name: str, kind: type[T]) -> T:
    value = record.get(name) if isinstance(record, dict) else None
    if kind is float and type(value) is int and abs(value) < 1e300:
        value = float(value)
    if type(value) is not kind:
        raise Rejected(f"its witness has no proper '{name}'")
    return value


def places(system: System, names: Collection[Any]) -> list[int]:
    """The indices of distinct kept states."""
    if not all(name in system.names for name in names) or len(set(names)) < len(names):
        raise Rejected("its witness names a state twice, or one that the model does not solve for")
    return [system.names.index(name) for name in names]


def exact_rows(system: System, record: object) -> list[Vector]:
    rows = []
    for row in part(record, "rows", list):
        if not isinstance(row, dict):
            raise Rejected("its witness has no proper 'rows'")
        values = [fmpq(*_fraction(value).as_integer_ratio()) for value in row.values()]
        rows.append(dict(zip(places(system, row), values, strict=True)))
    return rows


def identities(system: System, record: object) -> tuple[Identity, ...]:
    found = tuple(
        Identity(part(each, "state", str), _fraction(each.get("factor")), each.get("times"))
        for each in part(record, "identities", list)
    )
    bound = places(system, [each.state for each in found])
    for i, each in zip(bound, found, strict=True):
        if each.times in system.names:
            j = system.names.index(each.times)
            proper = j not in bound and system.logs[i] == system.logs[j]
        else:
            proper = each.times in (None, *system.model.parameters)
        if not proper:
            raise Rejected(f"its witness has no proper identity for {each.state}")
    return found


def _fraction(text: object) -> Fraction:
    if isinstance(text, str) and _FRACTION.fullmatch(text):
        value = Fraction(text)
        if abs(value) < 10**300:
            return value
    raise Rejected("its witness holds a number that is not a plain fraction")
