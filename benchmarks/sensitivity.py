"""What derivatives by up to ten parameters cost, in plain solves.

usage: python -m benchmarks.sensitivity
"""

from functools import partial

import kolmocli
from benchmarks.peers.tuning import race

MODELS = (
    *("logistic-ou", "seir", "circadian-clock", "ring-of-patches"),
    *("seasonal-harvest", "pulse-vaccination", "age-classes"),
)


def main() -> None:
    print("| Model | States | Parameters | Solve, ms | `sensitivity`, ms | Solves |")
    print("|---|---|---|---|---|---|")
    for name in MODELS:
        model = kolmocli.example(name)
        wrt = list(model.parameters)[:10]
        runs = {
            "solve": partial(kolmocli.approximate, model),
            "all": partial(kolmocli.sensitivity, model, wrt),
        }
        solve, whole = race(runs, 4).values()
        sizes = f"{name} | {len(model.states)} | {len(wrt)}"
        print(f"| {sizes} | {1e3 * solve:.3g} | {1e3 * whole:.3g} | {whole / solve:.1f} |")


if __name__ == "__main__":
    main()
