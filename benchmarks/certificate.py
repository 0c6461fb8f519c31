"""What the default certificate adds to a whole `kolmo approximate`.

The run without it writes variances only, so that printing numbers does not flatter the ratio.

usage: python -m benchmarks.certificate
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.problems import ROOT, community_text, competition
from tests.certify.models import chain_text

REPEATS = 3
MOST_ADDED = 1.0


def models() -> dict[str, str]:
    return {
        "paper's example": (ROOT / "models" / "logistic-ou.yaml").read_text(encoding="utf-8"),
        "SEIR": (ROOT / "models" / "seir.yaml").read_text(encoding="utf-8"),
        "chain of 40": chain_text(40),
        "chain of 40, one link cut": chain_text(40, cut=21),
        "dense 100, full noise": community_text(competition("dense", 100)),
        "ring of 200, full noise": community_text(competition("ring", 200)),
    }


def seconds(*arguments: object) -> float:
    """The CPU time of one whole command."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "kolmocli", "approximate", *map(str, arguments)]
    subprocess.run([*command, "--variances-only", "--quiet"], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    print(f"Seconds of CPU time, best of {REPEATS}. The aim is to add at most {MOST_ADDED:.0%}.\n")
    print("| Model | Without | With | Added | Verdict | Criterion |\n|---|--:|--:|--:|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        model, saved = Path(folder, "model.yaml"), Path(folder, "certificate.json")
        for name, text in models().items():
            model.write_text(text, encoding="utf-8")
            runs = [
                (seconds(model), seconds(model, "--certificate", saved)) for _ in range(REPEATS)
            ]
            plain, certified = map(min, zip(*runs, strict=True))
            found = json.loads(saved.read_text(encoding="utf-8"))
            print(
                f"| {name} | {plain:.2f} | {certified:.2f} | {certified / plain - 1:.0%} "
                f"| {found['verdict']} | {found['criterion']} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
