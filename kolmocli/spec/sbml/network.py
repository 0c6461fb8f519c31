"""An SBML model as the sections of a model file."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from kolmocli.errors import InputError
from kolmocli.spec.sbml import tree
from kolmocli.spec.sbml.directions import Laws
from kolmocli.spec.sbml.document import Document, Element
from kolmocli.spec.sbml.index import Index
from kolmocli.spec.sbml.quantities import Quantities
from kolmocli.spec.sbml.tree import ZERO, Node, call, negative

Warn = Callable[[str, str], None]


@dataclass(frozen=True)
class Reaction:
    """One direction of an SBML reaction. `rate` is the kinetic law: substance per time."""

    name: str
    label: str
    rate: Node
    change: dict[str, Node]


@dataclass(frozen=True)
class Network:
    """Only what bears on the states. `labels` holds the SBML's longer names."""

    parameters: dict[str, Node]
    definitions: dict[str, Node]
    state: dict[str, Node]
    drift: dict[str, Node]
    reactions: list[Reaction]
    labels: dict[str, str]
    species: list[Element]  # those that reactions change
    depends_on_time: bool


def read_network(document: Document, warn: Warn) -> Network:
    """Translate the model. `warn(code, subject)` hears of everything that the user should know."""
    quantities = Quantities(document, warn)
    index = quantities.index
    for key in index.events:
        if key in index.elements and index.kind(key) == "species":
            index.refuse_event_on(key)
    changing = [key for key in index.elements if key in index.reacting or key in index.rate_rules]
    if not changing:
        raise InputError(
            f"{document.origin}: no reaction or rate rule changes anything, so there is no state."
        )
    drift = {index.names[key]: quantities.rate_rule(key) for key in index.rate_rules}
    steps = [
        (reaction, quantities.law(reaction), change)
        for reaction in index.reactions
        if (change := quantities.changes(reaction))
    ]
    # The second pass finds the parameters that the first made for initial assignments to share.
    for _ in range(2):
        state = dict(quantities.state(key) for key in changing)

    species = {index.names[key] for key in index.elements if index.kind(key) == "species"}
    laws = Laws(quantities.formulas, quantities.constants, species)
    reactions = [each for step in steps for each in _directions(*step, laws, index, warn)]
    dynamics = [*drift.values(), *(n for r in reactions for n in (r.rate, *r.change.values()))]
    read = _closure(dynamics, quantities.formulas)
    needed = read | _closure(state.values(), quantities.formulas)

    for own in drift:
        warn("rate_rule_without_noise", own)
    for own in state:
        if own not in read and own not in drift and _only_grows(own, reactions):
            warn("state_accumulates", own)
    for key in index.events:
        warn("event_ignored", key)
    kept = [own for own in index.labels if own in needed and own in quantities.formulas]
    return Network(
        parameters={own: quantities.formulas[own] for own in kept if own in quantities.constants},
        definitions={
            own: quantities.formulas[own] for own in kept if own not in quantities.constants
        },
        state=state,
        drift=drift,
        reactions=reactions,
        labels=index.labels,
        species=[index.elements[key] for key in changing if key in index.reacting],
        depends_on_time=tree.TIME.text in read,
    )


def _directions(
    reaction: Element, law: Node, change: dict[str, Node], laws: Laws, index: Index, warn: Warn
) -> list[Reaction]:
    key = reaction.getId()
    own = index.names[key]
    label = index.labels[own]
    used = [state for state, step in change.items() if step.op == "neg"]
    made = [state for state in change if state not in used]
    parts = laws.split(law, used, made)
    # A direction needs nothing that it only makes. In (1 - light)*k*X both terms need X.
    catalysts = {index.names[each] for each in _on_both_sides(reaction)}
    only_made = ([state for state in side if state not in catalysts] for side in (made, used))
    two_way = parts is not None and not any(
        side and laws.stops(part, side) for part, side in zip(parts, only_made, strict=True)
    )
    if not reaction.getReversible():
        # The flag is often wrong. It surely is if the law runs backwards without its reactants.
        if parts is None or not (two_way and used and made):
            if parts is not None:
                warn("net_rate_kept", key)
            return [Reaction(own, label, law, change)]
        warn("irreversible_split", key)
    elif parts is None or not two_way:
        if not laws.may_be_negative(law):
            warn("reversible_one_way", key)
            return [Reaction(own, label, law, change)]
        warn("noise_understated", key)
        parts = call("max", law, ZERO), call("max", negative(law), ZERO)
    undone = {state: negative(step) for state, step in change.items()}
    return [
        Reaction(index.fresh(f"{own}_forward", ""), label, parts[0], change),
        Reaction(index.fresh(f"{own}_backward", ""), "", parts[1], undone),
    ]


def _on_both_sides(reaction: Element) -> set[str]:
    reactants = {each.getSpecies() for each in reaction.getListOfReactants()}
    return reactants & {each.getSpecies() for each in reaction.getListOfProducts()}


def _closure(nodes: Iterable[Node], formulas: dict[str, Node]) -> set[str]:
    """The names that the nodes read, directly or through formulas."""
    found: set[str] = set()
    pending = list(nodes)
    while pending:
        for used in set(tree.names(pending.pop())) - found:
            found.add(used)
            pending += [formulas[used]] if used in formulas else []
    return found


def _only_grows(state: str, reactions: list[Reaction]) -> bool:
    return all(each.change[state].op != "neg" for each in reactions if state in each.change)
