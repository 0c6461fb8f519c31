"""Sort SBML's symbols into the states, parameters and definitions of a model file.

A symbol is translated when an equation first needs it, so that what has no bearing on the
dynamics (an observable, a counter) can never stand in the way.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from kolmocli.spec.sbml import tree
from kolmocli.spec.sbml.document import Document, Element
from kolmocli.spec.sbml.index import Index
from kolmocli.spec.sbml.mathml import Formula
from kolmocli.spec.sbml.tree import ONE, ZERO, Node, divide, multiply


class Quantities:
    """Every SBML symbol keeps its meaning: a concentration stays a concentration."""

    def __init__(self, document: Document, warn: Callable[[str, str], None]) -> None:
        self.index = Index(document)
        self.formulas: dict[str, Node] = {}  # each after those that it uses
        self.constants: set[str] = set()
        self._document = document
        self._warn = warn
        self._known: dict[tuple[str, bool], Node] = {}
        self._open: set[tuple[str, bool]] = set()
        self._amounts: dict[str, str] = {}

    def value(self, key: str) -> Node | None:
        """What the id `key` stands for at time t."""
        return self._once(key, False, self._value)

    def initial(self, key: str) -> Node | None:
        """What the id `key` stands for at time 0, in terms of parameters."""
        return self._once(key, True, self._initial)

    def state(self, key: str) -> tuple[str, Node]:
        """The name and the start value of the state behind the id `key`."""
        self._need(key)
        start = self._known.get((key, True)) or self._start(key)
        if key not in self._amounts:
            return self.index.names[key], start
        return self._amounts[key], multiply(start, self._size(key, self.initial))

    def rate_rule(self, key: str) -> Node:
        return self._formula(self.index.rate_rules[key], f"the rate rule for '{key}'").read()

    def changes(self, reaction: Element) -> dict[str, Node]:
        """What one unit of the reaction does to each state, in that state's own unit."""
        changes = {}
        for key, (fixed, varying) in self.index.stoichiometry(reaction).items():
            terms = [_fraction(fixed)] if fixed else []
            for sign, reference in varying:
                count = self._count(reference, reaction)
                terms.append(count if sign > 0 else tree.negative(count))
            change = tree.add(*terms)
            species = self.index.elements[key]
            factor = species.getConversionFactor() or self._document.model.getConversionFactor()
            if factor:
                change = multiply(change, self._need(factor, species))
            self._need(key)
            if key in self._amounts:
                changes[self._amounts[key]] = change
            else:
                changes[self.index.names[key]] = divide(change, self._size(key, self.value))
        return changes

    def law(self, reaction: Element, *, at_start: bool = False) -> Node:
        """The kinetic law, whose local parameters hide global symbols of the same id."""
        role = f"the kinetic law of '{reaction.getId()}'"
        law = reaction.getKineticLaw()
        if law is None:
            raise self._document.refusal(reaction, f"{role} is missing. Give it one.")
        formula = self._formula(law, role, at_start=at_start)

        def resolve(key: str) -> Node | None:
            own = self.index.local_parameters.get((reaction.getId(), key))
            if own is None:
                return formula.resolve(key)
            return self._define(own[0], self._given(own[1], "Value"))

        return replace(formula, resolve=resolve).read()

    def _once(self, key: str, at_start: bool, make: Callable[[str], Node]) -> Node | None:
        if key not in self.index.elements:
            return None
        if (key, at_start) not in self._known:
            if (key, at_start) in self._open:
                raise self._document.refusal(
                    self.index.elements[key], f"'{key}' is defined in terms of itself."
                )
            self._open.add((key, at_start))
            self._known[key, at_start] = make(key)
        return self._known[key, at_start]

    def _value(self, key: str) -> Node:
        index, own = self.index, self.index.names[key]
        index.refuse_event_on(key)
        if key in index.assignment_rules:
            rule = self._formula(index.assignment_rules[key], f"the rule for '{key}'")
            return self._define(own, rule.read())
        if index.kind(key) == "reaction":
            return self._define(own, self.law(index.elements[key]))
        if key in index.rate_rules:
            return tree.name(own)
        size = self._size(key, self.value)
        if self._is_constant(size):
            return tree.name(own) if key in index.reacting else self._define(own, self._start(key))
        # In a compartment that changes size, it is the amount that reactions alone change.
        if key in index.reacting:
            self._amounts[key] = index.fresh(f"{own}_amount", f"the amount of {key}")
            return self._define(own, divide(tree.name(self._amounts[key]), size))
        amount = multiply(self.initial(key) or ZERO, self._size(key, self.initial))
        return self._define(own, divide(amount, size))

    def _initial(self, key: str) -> Node:
        if self.index.is_fixed(key):
            return self._need(key)
        start = self._start(key)
        own = self.index.fresh(f"{self.index.names[key]}_0", f"{key} at t = 0")
        return self._define(own, start)

    def _start(self, key: str) -> Node:
        index, element = self.index, self.index.elements[key]
        setter = index.initial_assignments.get(key) or index.assignment_rules.get(key)
        if setter is not None:
            return self._formula(setter, f"the initial value of '{key}'", at_start=True).read()
        match index.kind(key):
            case "reaction":
                return self.law(element, at_start=True)
            case "compartment" if not element.isSetSize():
                self._warn("size_assumed", key)
                return ONE
            case "compartment":
                return self._given(element, "Size")
            case "speciesReference":
                return _fraction(index.literal_count(element))
            case "species" if element.isSetInitialAmount():
                return divide(self._given(element, "InitialAmount"), self._size(key, self.initial))
            case "species":
                given = self._given(element, "InitialConcentration")
                if index.is_concentration(key) or given == ZERO:
                    return given
                return multiply(given, self._compartment(key, self.initial))
        return self._given(element, "Value")

    def _count(self, reference: Element, reaction: Element) -> Node:
        if not reference.isSetStoichiometryMath():
            return self._need(reference.getId())
        role = f"the stoichiometry of '{reference.getSpecies()}' in '{reaction.getId()}'"
        return self._formula(reference.getStoichiometryMath(), role).read()

    def _size(self, key: str, when: Callable[[str], Node | None]) -> Node:
        """What the amount of `key` is divided by to give the symbol `key`."""
        return self._compartment(key, when) if self.index.is_concentration(key) else ONE

    def _compartment(self, key: str, when: Callable[[str], Node | None]) -> Node:
        species = self.index.elements[key]
        if (size := when(species.getCompartment())) is None:
            raise self._document.refusal(species, f"the compartment of '{key}' is not defined.")
        return size

    def _need(self, key: str, user: Element = None) -> Node:
        if (node := self.value(key)) is None:
            raise self._document.refusal(user, f"'{key}' is used here but not defined.")
        return node

    def _given(self, element: Element, attribute: str) -> Node:
        value = getattr(element, f"get{attribute}")()
        if not (getattr(element, f"isSet{attribute}")() and math.isfinite(value)):
            raise self._document.refusal(
                element, f"'{element.getId()}' has no finite value at the start. Give it one."
            )
        return tree.number(value)

    def _formula(self, element: Element, role: str, *, at_start: bool = False) -> Formula:
        resolve, time = (self.initial, ZERO) if at_start else (self.value, tree.TIME)
        return Formula(self._document, element, role, resolve, self._warn, time)

    def _is_constant(self, node: Node) -> bool:
        return all(used in self.constants for used in tree.names(node))

    def _define(self, own: str, node: Node) -> Node:
        self.formulas[own] = node
        if self._is_constant(node):
            self.constants.add(own)
        return tree.name(own)


def _fraction(value: Fraction) -> Node:
    if Fraction(repr(float(value))) == value:
        return tree.number(float(value))
    return divide(tree.number(value.numerator), tree.number(value.denominator))
