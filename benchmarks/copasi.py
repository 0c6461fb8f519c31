"""Imported SBML against COPASI's linear noise approximation and libRoadRunner's drift.

Needs `pip install copasi-basico libroadrunner`. SBML files given as arguments are compared in
place of the built-in networks; they must have a stable steady state.
"""

import sys
from pathlib import Path

import basico
import numpy as np
import roadrunner

import kolmocli
from tests.sbml_checks import coefficients
from tests.sbml_files import (
    compartment,
    function,
    parameter,
    reaction,
    rule,
    sbml,
    species,
    unit,
)

TOLERANCE = 1e-5  # COPASI differentiates numerically
NANOMOLES = {"substanceUnits": "nmol", "extentUnits": "nmol"}
NETWORKS = {
    "Gene repressed by its own dimer": sbml(
        function("repression", "lambda(x, K, 1/(1 + (x/K)^2))"),
        compartment(),
        species("mRNA", 10),
        species("protein", 100),
        species("dimer", 50),
        reaction("transcription", "-> mRNA", "20*repression(dimer, 80)", modifiers=["dimer"]),
        reaction("mRNA_decay", "mRNA ->", "k*mRNA", {"k": 1}),
        reaction("translation", "-> protein", "k*mRNA", {"k": 5}, modifiers=["mRNA"]),
        reaction("protein_decay", "protein ->", "k*protein", {"k": 0.4}),
        reaction("binding", "2 protein <-> dimer", "a*protein^2 - b*dimer", {"a": 0.01, "b": 2}),
    ),
    "Enzyme with a conserved total, nM in 2 fL": sbml(
        unit("nmol", "mole", scale=-9),
        compartment("cell", 2e-15),
        species("S", 100),
        species("E", 300),
        species("ES", 0),
        species("P", 0),
        reaction("supply", "-> S", "cell*v", {"v": 150}),
        reaction("binding", "E + S <-> ES", "cell*(a*E*S - b*ES)", {"a": 0.02, "b": 3}),
        reaction("catalysis", "ES -> E + P", "cell*k*ES", {"k": 1.5}),
        reaction("removal", "P ->", "cell*k*P", {"k": 0.2}),
        **NANOMOLES,
    ),
    "Feedback across two compartments": sbml(
        unit("nmol", "mole", scale=-9),
        compartment("cell", 3e-12),
        compartment("nucleus", 4e-13),
        parameter("activity", constant=False),
        rule("activity", "1/(1 + N/5)"),
        species("M", 1),
        species("C", 1),
        species("N", 1, place="nucleus"),
        reaction("transcription", "-> M", "nucleus*8*activity", modifiers=["N"]),
        reaction("mRNA_decay", "M ->", "cell*2*M/(1 + M)"),
        reaction("translation", "-> C", "cell*6*M", modifiers=["M"]),
        reaction("decay", "C ->", "cell*0.5*C"),
        reaction("entry", "C -> N", "cell*0.3*C"),
        reaction("exit", "N -> C", "nucleus*1.5*N"),
        **NANOMOLES,
    ),
    "Brusselator below its Hopf point, level 2": sbml(
        unit("substance", "mole", scale=-6),
        compartment("cell", 1e-14),
        species("A", 1, boundaryCondition=True),
        species("B", 1.7, boundaryCondition=True),
        species("X", 1.2),
        species("Y", 1.5),
        reaction("supply", "A -> X", "cell*A"),
        reaction("autocatalysis", "2 X + Y -> 3 X", "cell*X^2*Y"),
        reaction("conversion", "B + X -> Y", "cell*B*X"),
        reaction("removal", "X ->", "cell*X"),
        edition=(2, 4),
    ),
}


def copasi_moments(text, states):
    """Steady concentrations and their covariance. COPASI splits reversible reactions itself."""
    data = basico.load_model_from_string(text)
    model = data.getModel()
    model.convert2NonReversible()
    model.compileIfNecessary()
    basico.set_task_settings("Steady-State", {"method": {"Resolution": 1e-12}})
    task = data.getTask("Linear Noise Approximation")
    if not task.process(True):
        raise RuntimeError(f"COPASI found no approximation: {task.getProcessError()}")
    matrix = task.getMethod().getCovarianceMatrixAnn()
    order = list(matrix.getAnnotationsString(0))
    by_id = {each.getSBMLId(): each for each in model.getMetabolites()}
    members = [by_id[state] for state in states]
    rows = [order.index(each.getObjectDisplayName()) for each in members]
    counts = np.array([[matrix.getArray().get(i, j) for j in rows] for i in rows])
    molecules = model.getQuantity2NumberFactor() * np.array(
        [each.getCompartment().getInitialValue() for each in members]
    )
    mean = np.array([each.getValue() for each in members]) / molecules
    return mean, counts / np.outer(molecules, molecules)


def drift_difference(text, model):
    """The largest relative difference from libRoadRunner at twenty random states."""
    peer, random, worst = roadrunner.RoadRunner(text), np.random.default_rng(0), 0.0
    for _ in range(20):
        state = random.uniform(0.1, 2, len(model.states)) * max(model.start)
        for name, value in zip(model.states, state, strict=True):
            peer[f"[{name}]"] = value
        rates = [peer[f"{name}'"] * peer[f"[{name}]"] / peer[name] for name in model.states]
        worst = max(worst, np.abs(coefficients(model, state)[0] / rates - 1).max())
    return worst


def main():
    networks = {Path(path).name: Path(path).read_bytes() for path in sys.argv[1:]} or NETWORKS
    print("| Network | States | Mean, COPASI | Covariance, COPASI | Drift, libRoadRunner |")
    print("|---|---|---|---|---|")
    agreed = True
    for name, data in networks.items():
        model = kolmocli.import_sbml(data).model
        result = kolmocli.approximate(model)
        mean, covariance = copasi_moments(data.decode(), model.states)
        spread = np.sqrt(np.diag(covariance))
        differences = [
            np.abs(result.mean[0] / mean - 1).max(),
            np.abs((result.covariance[0] - covariance) / np.outer(spread, spread)).max(),
            drift_difference(data.decode(), model),
        ]
        agreed &= all(each < TOLERANCE for each in differences)
        print(f"| {name} | {len(mean)} | {' | '.join(f'{each:.0e}' for each in differences)} |")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
