"""Small models whose rank can be seen by hand, and chains of any length."""

import kolmocli
from tests.running import CASES


def case(name, **settings):
    return kolmocli.configure(kolmocli.load(CASES / f"{name}.yaml"), **settings)


def model(text, **settings):
    """A model file on one line, with ` | ` between its lines."""
    return kolmocli.configure(kolmocli.loads(text.replace(" | ", "\n")), **settings)


def chain_text(size, cut=None):
    """Noise enters at x1 and passes along saturating links. The one into state `cut` is zero."""
    lines = ["period: 1", "epsilon: 0.01", "parameters: {broken: 0}", "g: {x1: 0.3}", "state:"]
    lines += [f"  x{i}: 1" for i in range(1, size + 1)]
    lines += ["f:", "  x1: 1 + 0.5*sin(2*pi*t) - x1"]
    lines += [
        f"  x{i}: {'broken*' if i == cut else ''}2*x{i - 1}/(1 + x{i - 1}) + 0.1 - x{i}"
        for i in range(2, size + 1)
    ]
    return "\n".join(lines)
