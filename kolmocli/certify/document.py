"""A certificate as JSON, and back."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from kolmocli.certify.certificate import Certificate, Criterion, Record, Rejected
from kolmocli.errors import Notice
from kolmocli.version import __version__

SCHEMA = "kolmo.certificate/1"

_NONE = type(None)
_CLAIMS: dict[str, tuple[type, ...]] = {
    "verdict": (str,),
    "basis": (str,),
    "criterion": (str, _NONE),
    "rank": (int, _NONE),
    "rank_bounds": (list,),
    "lower_bound": (str, _NONE),
    "coordinates": (list,),
    "null_vectors": (list,),
    "null_combinations": (list,),
    "conservation_laws": (list,),
    "kept": (list,),
    "reduced_verdict": (str, _NONE),
    "rtol": (float, int),
    "error_estimate": (float, int),
}
_SUBJECT = ("model", "method", "period", "cycles", "epsilon", "states", "log_states")
_ENCLOSURE = "covariance_enclosure"  # the one claim of a proof that stands at the top level
_OUTCOME = ("name", "outcome", "rank")


def to_document(certificate: Certificate) -> dict[str, Any]:
    """Plain JSON values, sealed with a digest."""
    claims = {name: getattr(certificate, name) for name in _CLAIMS}
    claims["null_vectors"] = certificate.null_vectors.tolist()
    document = {
        "schema": SCHEMA,
        "kolmo_version": __version__,
        **{name: list(v) if isinstance(v, tuple) else v for name, v in claims.items()},
        **certificate.subject,
        "criteria": [
            {"name": c.name, "outcome": c.outcome, "rank": c.rank, **c.details}
            for c in certificate.criteria
        ],
        "witness": certificate.witness,
        "warnings": [asdict(notice) for notice in certificate.warnings],
    }
    if certificate.proof is not None:
        proof = dict(certificate.proof)
        document |= {_ENCLOSURE: proof.pop(_ENCLOSURE, None), "proof": proof}
    return document | {"digest": digest(document)}


def from_document(document: Record) -> Certificate:
    """Raises `Rejected` if a field is missing or of another kind."""
    kinds = _CLAIMS | {"criteria": (list,), "witness": (dict,), "model": (dict,)}
    for name in (*kinds, *_SUBJECT):
        if name not in document:
            raise Rejected(f"its field '{name}' is missing")
        if name in kinds and type(document[name]) not in kinds[name]:
            raise Rejected(f"its field '{name}' holds the wrong kind of value")
    claims: dict[str, Any] = {
        name: tuple(document[name]) if list in kind else document[name]
        for name, kind in _CLAIMS.items()
    }
    claims["null_vectors"] = numbers(
        document["null_vectors"], len(document["coordinates"]), "null_vectors"
    )
    try:
        criteria = tuple(
            Criterion(c["name"], c["outcome"], c["rank"], {k: c[k] for k in c if k not in _OUTCOME})
            for c in document["criteria"]
        )
        warnings = tuple(Notice(w["code"], w["message"]) for w in document["warnings"])
    except (KeyError, TypeError):
        raise Rejected("its 'criteria' or 'warnings' are incomplete") from None
    return Certificate(
        **claims,
        subject={name: document[name] for name in _SUBJECT},
        criteria=criteria,
        witness=document["witness"],
        proof=_proof(document),
        warnings=warnings,
    )


def _proof(document: Record) -> Record | None:
    if "proof" not in document and _ENCLOSURE not in document:
        return None
    proof = document.get("proof")
    if not isinstance(proof, Mapping) or _ENCLOSURE in proof:
        raise Rejected("its field 'proof' is missing or of the wrong form")
    return {**proof, _ENCLOSURE: document.get(_ENCLOSURE)}


def numbers(rows: object, width: int, name: str) -> "np.ndarray[Any, np.dtype[np.float64]]":
    """A matrix of finite numbers with this many columns."""
    if not isinstance(rows, list) or not all(
        isinstance(row, list)
        and len(row) == width
        and all(type(x) in (int, float) and abs(x) < 1e308 for x in row)
        for row in rows
    ):
        raise Rejected(f"its '{name}' are not rows of {width} numbers")
    return np.array(rows, dtype=float).reshape(len(rows), width)


def digest(document: Record) -> str:
    """SHA-256 of the content, whatever the layout, the order of keys or the spelling of numbers."""
    content = {k: v for k, v in document.items() if k not in ("digest", "kolmo_version")}
    return hashlib.sha256(json.dumps(_normal(content), sort_keys=True).encode()).hexdigest()


def _normal(value: object) -> object:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, int) and 2**53 <= abs(value) < 10**308:
        return float(value)
    if isinstance(value, list | tuple):
        return [_normal(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _normal(item) for key, item in value.items()}
    return value
