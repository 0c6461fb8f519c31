"""The top level of a model file: its keys, and those of its values that hold no expression."""

import re
from typing import NamedTuple

from kolmocli.spec import limits
from kolmocli.spec.messages import quoted
from kolmocli.spec.nodes import Node
from kolmocli.spec.symbols import EPSILON_NAMES, PERIOD_NAMES

_FORMAT = 1
_NAMES = (
    "name description source time_unit format method log_states calculus period epsilon cycles "
    "parameters definitions forcing state f g diffusion reactions"
)
_KEYS = {key: key for key in _NAMES.split()} | {
    **dict.fromkeys(PERIOD_NAMES, "period"),
    **dict.fromkeys(EPSILON_NAMES, "epsilon"),
    "drift": "f",
}
_NOISE = (
    "Use 'g' for per-capita noise, which is multiplied by the state, "
    "or 'diffusion' for absolute noise, which is not."
)
_START = "Give the states and their start values under 'state'."
_MISTAKEN = {
    "G": _NOISE,
    "noise": _NOISE,
    "sigma": f"A parameter belongs under 'parameters'. {_NOISE}",
    "equations": "Give the drift under 'f', and the noise under 'g' or 'diffusion'.",
    "constants": "Give them under 'parameters'.",
    **dict.fromkeys(("variables", "species", "initial", "init", "start"), _START),
}


class Header(NamedTuple):
    root: Node
    fields: dict[str, Node]
    name: str
    description: str
    source: str
    time_unit: str
    cycles: int
    stratonovich: bool


def read_header(root: Node) -> Header:
    if not isinstance(root.value, dict):
        xml = isinstance(root.value, str) and root.value.startswith("<")
        raise root.error(
            "this is not a model: a model is a mapping with keys such as 'state' and 'f'",
            "Convert SBML with 'kolmo import'."
            if xml
            else "Write 'key: value', with a space after the colon. 'kolmo examples' shows how.",
        )
    for text, (key, value) in root.value.items():
        # The version comes first, since a later format may have keys that this one lacks.
        if text.casefold() == "format" and _whole(value, "'format'") != _FORMAT:
            problem = f"this kolmo reads format {_FORMAT}, not {quoted(value.value)}"
            raise value.error(problem, "Upgrade kolmo, or check the number.")
        if text in _MISTAKEN:
            raise key.error(f"the key {quoted(text)} is not part of a model", _MISTAKEN[text])
    fields = root.fields("the model", "'state: {x: 1}'", _KEYS)
    cycles = _whole(fields["cycles"], "'cycles'") if "cycles" in fields else 1
    if not 1 <= cycles <= limits.CYCLES:
        raise fields["cycles"].error(
            f"'cycles' must be from 1 to the limit of {limits.CYCLES:,}",
            "Give the number of periods after which the orbit repeats.",
        )
    calculus = fields.get("calculus")

    def prose(key: str) -> str:
        node = fields.get(key)
        return "" if node is None or node.is_null else node.text(f"'{key}'").strip()

    return Header(
        root=root,
        fields=fields,
        name=prose("name"),
        description=prose("description"),
        source=prose("source"),
        time_unit=prose("time_unit"),
        cycles=cycles,
        stratonovich=bool(
            calculus and calculus.choice("calculus", ("ito", "stratonovich")) != "ito"
        ),
    )


def _whole(node: Node, role: str) -> int:
    match = re.fullmatch(r"\s*\+?([0-9]{1,30})(?:\.0*)?\s*", node.text(role))
    if not match:
        problem = f"{role} must be a positive whole number, not {quoted(node.value)}"
        raise node.error(problem, "Write 1, or leave it out.")
    return int(match[1])
