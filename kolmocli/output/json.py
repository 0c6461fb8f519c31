"""Strict JSON, streamed, with one line for each row of numbers."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kolmocli.errors import Notice
from kolmocli.spec.model import Model
from kolmocli.version import __version__


def json_header(schema: str, model: Model) -> dict[str, Any]:
    """The fields that open every document about a model. `schema` is like "kolmo.density/1"."""
    return {
        "schema": schema,
        "kolmo_version": __version__,
        "model": {
            "name": model.name,
            "hash": model.hash,
            "parameters": dict(model.parameters),
            "start": dict(zip(model.states, model.start, strict=True)),
        },
        "method": model.method,
        "period": model.period,
        "cycles": model.cycles,
        "epsilon": model.epsilon,
        "states": model.states,
        "log_states": model.log_states,
    }


def json_warnings(notices: Iterable[Notice]) -> list[dict[str, str]]:
    """The `warnings` field."""
    return [{"code": notice.code, "message": notice.message} for notice in notices]


def json_chunks(document: object) -> Iterator[str]:
    """The text of mappings, lists, tuples, arrays and scalars. NaN and infinities become null."""
    yield from _chunks(document, "\n")
    yield "\n"


def _chunks(value: object, margin: str) -> Iterator[str]:
    inner = margin + "  "
    if isinstance(value, Mapping) and value:
        for index, (key, item) in enumerate(value.items()):
            yield f"{',' if index else '{'}{inner}{json.dumps(str(key))}: "
            yield from _chunks(item, inner)
        yield margin + "}"
    elif isinstance(value, np.ndarray) and value.ndim <= 2 and _is_finite_floats(value):
        yield _floats(value, margin)
    elif isinstance(value, np.ndarray) and value.ndim <= 1:
        yield from _chunks(value.tolist(), margin)
    elif isinstance(value, list | tuple | np.ndarray):
        if not any(isinstance(item, Mapping | list | tuple | np.ndarray) for item in value):
            yield f"[{', '.join(map(_scalar, value))}]"
            return
        for index, item in enumerate(value):
            yield ("," if index else "[") + inner
            yield from _chunks(item, inner)
        yield margin + "]"
    else:
        yield _scalar(value)


def _is_finite_floats(array: "np.ndarray[Any, Any]") -> bool:
    return array.dtype == np.float64 and array.size > 0 and bool(np.isfinite(array).all())


def _floats(array: "np.ndarray[Any, Any]", margin: str) -> str:
    array = array + 0.0  # turns -0.0 into 0.0
    if array.ndim < 2:
        return repr(array.tolist())
    size = len(array)
    if size > 8 and np.array_equal(array, array.T):
        # Finding the shortest digits is most of the cost, so do it once for each pair.
        upper = np.triu_indices(size)
        cells = np.empty((size, size), dtype=object)
        cells[upper] = cells.T[upper] = list(map(repr, array[upper].tolist()))
        rows = [f"[{', '.join(row)}]" for row in cells.tolist()]
    else:
        rows = list(map(repr, array.tolist()))
    inner = margin + "  "
    return f"[{inner}{(',' + inner).join(rows)}{margin}]"


def _scalar(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return repr(value + 0.0) if math.isfinite(value) else "null"
    return json.dumps(value)
