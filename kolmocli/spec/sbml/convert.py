"""SBML to the text of a model file, with everything that the user should know about it."""

from pathlib import PurePath

import libsbml

from kolmocli.errors import InputError, Notice
from kolmocli.spec.sbml import tree, units
from kolmocli.spec.sbml.document import Document, read
from kolmocli.spec.sbml.network import Network, read_network
from kolmocli.spec.sbml.writing import model_text

_NAMED = 6  # subjects listed in one notice
_VAST = 1e11  # molecules at unit concentration: a nanomolar in a litre is more, in a cell far less
_MESSAGES = {
    "noise_understated": "The reversible law of {} could not be split into two directions. The "
    "drift is right, but the noise is that of the net rate: understated, if both directions run at "
    "once. If so, write the two rates in place of the max(...) pair.",
    "reversible_one_way": "The law of {} is marked reversible but has no backward part, so it "
    "was taken as one-way. If it is a net rate, the noise is understated.",
    "net_rate_kept": "The law of {} is marked irreversible but holds a difference. It was kept "
    "whole; if it is a net rate, the noise is understated, so split it in two.",
    "irreversible_split": "The law of {} is marked irreversible but runs both ways, so it was "
    "split into two directions.",
    "rate_rule_without_noise": "A rate rule has no noise of its own: {}. Add any under 'g' or "
    "'diffusion'.",
    "state_accumulates": "Reactions only ever add to {}, which no rate reads. Unless its source "
    "runs out there is no stable orbit; if so, remove it from 'state' and every 'change'.",
    "piecewise_incomplete": "A piecewise in {} has no 'otherwise'. SBML leaves it undefined where "
    "no condition holds; it is 0 there now.",
    "size_assumed": "No size is given for the compartment {}, so it was set to 1.",
    "event_ignored": "Events that change {} were left out, since no state depends on that.",
    "constraint_ignored": "The model's constraints ({}) were left out; nothing checks them.",
    "noise_level_unknown": "The units do not say how many molecules one unit of substance is, so "
    "epsilon is {}. Set it to 1/(molecules per unit).",
    "noise_level_ambiguous": "Species and kinetic laws are in different units of substance, which "
    "SBML does not convert. Check epsilon, now {}: it should be 1/(molecules per unit).",
    "noise_level_negligible": "The file's units and volumes make epsilon {}, so there is next to "
    "no noise. If they are placeholders, set epsilon to 1/(molecules per unit) or give the "
    "compartments their real sizes.",
}


def convert(data: bytes, origin: str, period: str | None) -> tuple[str, tuple[Notice, ...]]:
    """The model file's text and the warnings. `origin` names the SBML file in messages."""
    subjects: dict[str, dict[str, None]] = {code: {} for code in _MESSAGES}

    def warn(code: str, subject: str) -> None:
        subjects[code][subject] = None

    document = read(data, origin)
    model = document.model
    if model.getNumConstraints():
        warn("constraint_ignored", str(model.getNumConstraints()))
    try:
        network = read_network(document, warn)
        if network.depends_on_time and period is None:
            raise InputError(
                f"{origin}: the model depends on time, and SBML does not record a period. "
                "Give it with --period, in the model's unit of time."
            )
        epsilon, doubt = _noise_level(document, network)
        if doubt:
            warn(doubt, epsilon)
        settings = {
            "name": (model.getName() or model.getId(), ""),
            "source": (_source(document), ""),
            "time_unit": (units.time_unit(model), ""),
            "period": (period or "", ""),
            "epsilon": (epsilon, "1/(molecules per unit of substance)"),
        }
        text = model_text(settings, network)
    except RecursionError:
        raise InputError(f"{origin}: formulas are nested too deeply. Simplify them.") from None
    return text, tuple(
        Notice(code, _MESSAGES[code].format(_listed(list(found))))
        for code, found in subjects.items()
        if found
    )


def _noise_level(document: Document, network: Network) -> tuple[str, str | None]:
    """ε = 1/Ω for Ω molecules per unit of substance, and the code of any doubt about it.

    A law v fires Ω·v times per unit of time, and each firing moves a concentration by s/(Ω·V).
    That is the noise sqrt(1/Ω)·(s/V)·sqrt(v): volumes belong in `change`, and one ε serves all.
    """
    if not network.reactions:
        return "", None
    model = document.model
    readings = units.molecules_per_unit(model, network.species)
    if not readings:
        return "1", "noise_level_unknown"
    epsilon = tree.show(tree.divide(tree.ONE, tree.number(readings[0])))
    if len(readings) > 1:
        return epsilon, "noise_level_ambiguous"
    sizes = [model.getCompartment(each.getCompartment()) for each in network.species]
    smallest = min(each.getSize() if each and each.isSetSize() else 1 for each in sizes)
    return epsilon, "noise_level_negligible" if readings[0] * smallest > _VAST else None


def _source(document: Document) -> str:
    """The file's name, and the papers that its annotation points to."""
    papers = [
        term.getResourceURI(i)
        for term in document.model.getCVTerms() or ()
        if term.getModelQualifierType() == libsbml.BQM_IS_DESCRIBED_BY
        or term.getBiologicalQualifierType() == libsbml.BQB_IS_DESCRIBED_BY
        for i in range(term.getNumResources())
    ]
    return ", described by ".join([f"Imported from {PurePath(document.origin).name}", *papers])


def _listed(subjects: list[str]) -> str:
    more = f" and {len(subjects) - _NAMED} more" if len(subjects) > _NAMED else ""
    return ", ".join(subjects[:_NAMED]) + more
