"""An SBML model's symbols: what sets each one, and its name in the model file."""

import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction

from kolmocli.spec.sbml.document import Document, Element
from kolmocli.spec.tokens import KEYWORDS

_RESERVED = frozenset({"t", "pi", "period", *KEYWORDS})

Stoichiometry = dict[str, tuple[Fraction, list[tuple[int, Element]]]]


class Index:
    """Look-ups by SBML id. `names` differ from the ids only where an id is reserved."""

    def __init__(self, document: Document) -> None:
        self._document = document
        model = document.model
        self.reactions: list[Element] = list(model.getListOfReactions())
        self.elements: dict[str, Element] = {}
        for element in _symbols(model):
            if self.elements.setdefault(element.getId(), element) is not element:
                raise document.refusal(element, f"the id '{element.getId()}' is declared twice.")
        rules = self._by_target([(rule.getVariable(), rule) for rule in model.getListOfRules()])
        self.assignment_rules = {key: rule for key, rule in rules.items() if rule.isAssignment()}
        self.rate_rules = {key: rule for key, rule in rules.items() if rule.isRate()}
        self.initial_assignments = self._by_target(
            [(each.getSymbol(), each) for each in model.getListOfInitialAssignments()]
        )
        self.events = {
            assignment.getVariable(): event
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.reacting = {key for each in self.reactions for key in self.stoichiometry(each)}
        self.labels: dict[str, str] = {}  # by name in the model file, in the order of the SBML
        self.names: dict[str, str] = {}
        self.local_parameters: dict[tuple[str, str], tuple[str, Element]] = {}
        self._name_everything()

    def kind(self, key: str) -> str:
        return str(self.elements[key].getElementName())

    def is_concentration(self, key: str) -> bool:
        element = self.elements[key]
        if self.kind(key) != "species" or element.getHasOnlySubstanceUnits():
            return False
        compartment = self._document.model.getCompartment(element.getCompartment())
        return compartment is None or compartment.getSpatialDimensionsAsDouble() != 0

    def is_fixed(self, key: str) -> bool:
        """Whether nothing at all changes the symbol after the start."""
        setters = (self.assignment_rules, self.rate_rules, self.events, self.reacting)
        if key not in self.elements or any(key in each for each in setters):
            return False
        if self.is_concentration(key):
            return self.is_fixed(self.elements[key].getCompartment())
        return self.kind(key) != "reaction"

    def fresh(self, wanted: str, label: str) -> str:
        """A name that nothing else has."""
        while wanted in _RESERVED or wanted in self.elements or wanted in self.labels:
            wanted += "_"
        self.labels[wanted] = label
        return wanted

    def stoichiometry(self, reaction: Element) -> Stoichiometry:
        """For each species changed: the net count given in numbers, and the computed counts."""
        net: Stoichiometry = {}
        for sign, reference in references(reaction):
            key = reference.getSpecies()
            if key not in self.elements or self.kind(key) != "species":
                raise self._document.refusal(reference, f"the species '{key}' is not defined.")
            if self.elements[key].getBoundaryCondition():
                continue
            ruled = key in self.assignment_rules or key in self.rate_rules
            if ruled or self.elements[key].getConstant():
                raise self._document.refusal(
                    reference,
                    f"the reaction '{reaction.getId()}' changes '{key}', which is "
                    f"{'set by a rule' if ruled else 'constant'}. Make it a boundary species.",
                )
            fixed, computed = net.get(key, (Fraction(0), []))
            if self._is_computed(reference):
                computed.append((sign, reference))
            else:
                fixed += sign * self.literal_count(reference)
            net[key] = fixed, computed
        return {key: parts for key, parts in net.items() if any(parts)}

    def literal_count(self, reference: Element) -> Fraction:
        count = reference.getStoichiometry()
        if not math.isfinite(count) or not reference.getDenominator():
            raise self._document.refusal(
                reference, f"the stoichiometry of '{reference.getSpecies()}' is not given."
            )
        # libsbml moves a rational stoichiometryMath into a separate denominator.
        return Fraction(repr(count)) / int(reference.getDenominator())

    def refuse_event_on(self, key: str) -> None:
        if (event := self.events.get(key)) is None:
            return
        which = f"the event '{event.getId()}'" if event.isSetId() else "an event"
        advice = (
            "A jump in a state has no place in a stochastic differential equation. "
            "Remove the event, or replace it by a short, fast reaction."
            if self.kind(key) == "species" or key in self.rate_rules
            else "Events are not read. If it is a periodic input such as light, write it as an "
            "assignment rule with piecewise and time."
        )
        raise self._document.refusal(
            event, f"{which} changes the {self.kind(key)} '{key}'. {advice}"
        )

    def _is_computed(self, reference: Element) -> bool:
        setters = (self.assignment_rules, self.rate_rules, self.initial_assignments, self.events)
        return bool(reference.isSetStoichiometryMath()) or any(
            reference.getId() in each for each in setters
        )

    def _by_target(self, setters: list[tuple[str, Element]]) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for key, setter in setters:
            if key not in self.elements or key in found:
                fault = "is set twice" if key in found else "is set here but not defined"
                raise self._document.refusal(setter, f"'{key}' {fault}.")
            found[key] = setter
        # In level 3 version 2 a rule may lack its math, and then has no effect.
        return {key: setter for key, setter in found.items() if setter.isSetMath()}

    def _name_everything(self) -> None:
        for key, element in self.elements.items():
            label = "" if element.getName() == key else element.getName()
            if key in _RESERVED:
                self.names[key] = self.fresh(key, f"{label} ('{key}' in the SBML)".strip())
            else:
                self.names[key], self.labels[key] = key, label
        owned = [
            (reaction.getId(), parameter)
            for reaction in self.reactions
            if (law := reaction.getKineticLaw()) is not None
            for parameter in (*law.getListOfParameters(), *law.getListOfLocalParameters())
        ]
        distinct = {(owner, parameter.getId()): parameter for owner, parameter in owned}
        uses = Counter(key for _, key in distinct)
        for (owner, key), parameter in distinct.items():
            wanted = key if uses[key] == 1 and key not in self.elements else f"{key}_{owner}"
            label = "" if parameter.getName() == key else parameter.getName()
            self.local_parameters[owner, key] = self.fresh(wanted, label), parameter


def references(reaction: Element) -> Iterator[tuple[int, Element]]:
    """Reactants with the sign -1, then products with +1."""
    yield from ((-1, each) for each in reaction.getListOfReactants())
    yield from ((1, each) for each in reaction.getListOfProducts())


def _symbols(model: Element) -> Iterator[Element]:
    yield from model.getListOfCompartments()
    yield from model.getListOfSpecies()
    yield from model.getListOfParameters()
    for reaction in model.getListOfReactions():
        yield reaction
        yield from (each for _, each in references(reaction) if each.isSetId())
