"""How the solve's time grows with ten times the states, output points or switching times.

usage: python -m benchmarks.scaling
"""

from functools import partial

import kolmocli
from benchmarks.peers.tuning import race
from benchmarks.problems import problem

_SWITCHING = """
period: 1
epsilon: 0.01
state: {{x: 1, y: 1}}
f:
  x: x*(1 + 0.5*cos(2*pi*t) + where(mod({cycles}*t, 1) < 0.5, 0.5, -0.5) - x)
  y: x - y
g: {{x: 1}}
"""


def main() -> None:
    solve, seir = kolmocli.approximate, problem("SEIR").model
    switching = [kolmocli.loads(_SWITCHING.format(cycles=count // 2)) for count in (100, 1000)]
    pairs = {
        "States, 20 to 200": [partial(solve, problem(f"ring {n}").model) for n in (20, 200)],
        "Output points, 10,000 to 100,000": [partial(solve, seir, points=10**k) for k in (4, 5)],
        "Switching times, 100 to 1,000": [partial(solve, model) for model in switching],
        "SEIR, smooth to school terms": [
            partial(solve, problem(name).model) for name in ("SEIR", "SEIR, school terms")
        ],
    }
    print("| Change | Before, ms | After, ms | Factor |\n|---|---|---|---|")
    for name, (before, after) in pairs.items():
        first, second = race({"before": before, "after": after}).values()
        print(f"| {name} | {1e3 * first:.3g} | {1e3 * second:.3g} | {second / first:.3g} |")


if __name__ == "__main__":
    main()
