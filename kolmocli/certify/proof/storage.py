"""A proof as plain JSON, and back. Reading accepts nothing but the exact shape that is written."""

import dataclasses
import re
import types
import typing
from collections.abc import Mapping
from typing import Any

from kolmocli.certify.proof.trusted.witness import Proof, Unproved

SCHEMA = "kolmo.proof/1"

HYPOTHESES = {
    "periodic_coefficients": "the coefficients have the stated period",
    "real_noise": "the noise is real on the orbit (no rate under a square root is negative)",
}
# flint's own parser would also take "nan", "inf" and balls.
_DECIMAL = re.compile(r"-?[0-9]{1,60}(\.[0-9]{1,80})?(e[+-]?[0-9]{1,4})?")


def write_proof(proof: Proof) -> dict[str, Any]:
    plain = _plain(proof)
    return {"schema": SCHEMA, **plain.pop("claims"), **plain}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def read_proof(stored: object) -> Proof:
    if not isinstance(stored, Mapping) or stored.get("schema") != SCHEMA:
        raise Unproved("reading", f"the proof's schema is not {SCHEMA}")
    claims = {key: value for key, value in stored.items() if key != "schema"}
    witnesses = {key: claims.pop(key, None) for key in ("tube", "rank")}
    proof: Proof = _read({"claims": claims, **witnesses}, Proof, "proof")
    return proof


def _read(value: Any, shape: Any, name: str) -> Any:
    origin, parts = typing.get_origin(shape), typing.get_args(shape)
    if origin is types.UnionType:  # `X | None`
        return None if value is None else _read(value, parts[0], name)
    if origin is tuple and isinstance(value, list):
        shapes = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        if len(shapes) == len(value):
            return tuple(_read(v, s, name) for v, s in zip(value, shapes, strict=True))
    elif isinstance(shape, type) and dataclasses.is_dataclass(shape) and isinstance(value, dict):
        fields = {field.name: field.type for field in dataclasses.fields(shape)}
        if value.keys() == fields.keys():
            return shape(**{key: _read(value[key], fields[key], key) for key in fields})
    elif type(value) is shape and (shape is int or _is_text_for(name, value)):
        return value
    raise Unproved("reading", f"'{name}' does not have the form of a proof's")


def _is_text_for(name: str, text: str) -> bool:
    return text in HYPOTHESES if name == "hypotheses" else bool(_DECIMAL.fullmatch(text))
