"""A model's hash. Certificates store it, so what goes into it must never change.

It reads the words of each formula, not symengine's form of it, which varies between versions.
"""

import hashlib
import json
from decimal import Context
from fractions import Fraction

from kolmocli.spec import constants, tokens
from kolmocli.spec.model import Model
from kolmocli.spec.symbols import EPSILON, PERIOD, Expr


def hash_model(model: Model) -> str:
    equations, values = model.equations, model.settings.values
    meaning = {
        "format": "kolmo.model/1",
        "states": [tokens.folded(name) for name in model.states],
        "start": [_constant(value) for value in model.exact_start],
        "log_states": [tokens.folded(name) for name in model.log_states],
        "cycles": model.cycles,
        "period": _constant(values[PERIOD]) if PERIOD in values else None,
        "epsilon": _constant(values[EPSILON]),
        "parameters": {
            tokens.folded(name): _constant(values[symbol])
            for name, symbol in model.settings.symbols.items()
        },
        "stratonovich": bool(equations.stratonovich_sources),
        "formulas": sorted((tokens.folded(slot), _words(text)) for slot, text in equations.wording),
        "tables": {
            tokens.folded(table.name): [
                table.times and [str(time) for time in table.times],
                [str(value) for value in table.values],
                table.interpolation,
            ]
            for table in equations.tables
        },
    }
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()


def _constant(value: Expr) -> str:
    if constants.is_rational(value):
        return str(constants.fraction(value))
    top, bottom = constants.fraction(value, 400).as_integer_ratio()
    return str(Fraction(Context(prec=50).divide(top, bottom)))


def _words(text: str) -> str:
    words = []
    for word in tokens.tokenise(text):
        if word[0] in tokens.SUPERSCRIPTS:
            words += ["^", _words(tokens.lowered(word))]
        elif word[0] in "0123456789.":
            words.append(str(Fraction(*tokens.ratio(word))).replace("/", ":"))
        else:
            words.append(tokens.folded(word))
    return " ".join(words)
