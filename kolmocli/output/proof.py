"""What a proof adds to the summary of a certificate."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from kolmocli.output.text import counted, listed


def proof_facts(proof: Mapping[str, Any]) -> list[tuple[str, str]]:
    ring = counted(len(proof["tube"]["nodes"]), "ellipsoid")
    over = f" over a time of {span}" if (span := proof["tube"]["span"]) else ""
    facts = [
        ("Orbit", f"exists, and is the only periodic one in a thin tube of {ring}"),
        ("Stability", f"every multiplier{over} has modulus ≤ {proof['multiplier_bound']}"),
    ]
    if widths := _relative_widths(proof["covariance_enclosure"]):
        text = f"Σ(0) to about {max(widths):.0e} of its scale; --format json has the bounds"
        facts.append(("Enclosure", text))
    if proof["hypotheses"]:
        facts.append(("Assuming", listed(proof["hypotheses"])))
    return facts


def _relative_widths(enclosure: list[list[list[str]]]) -> list[Decimal]:
    """Against sqrt(Σ_ii Σ_jj), for the states whose variance is positive."""
    variances = {i: Decimal(row[i][0]) for i, row in enumerate(enclosure)}
    spreads = {i: variance.sqrt() for i, variance in variances.items() if variance > 0}
    return [
        (Decimal(enclosure[i][j][1]) - Decimal(enclosure[i][j][0])) / (spreads[i] * spreads[j])
        for i in spreads
        for j in spreads
    ]
