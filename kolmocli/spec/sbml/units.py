"""What an SBML model's units say about its noise level and its clock."""

import math

import libsbml

from kolmocli.spec.sbml.document import Element

_MOLECULES = {"mole": 6.02214076e23, "avogadro": 6.02214179e23, "item": 1, "dimensionless": 1}
_TIMES = {1e-3: "milliseconds", 1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}


def molecules_per_unit(model: Element, species: list[Element]) -> list[float]:
    """How many reaction events make one unit of a kinetic law: each reading, the likeliest first.

    SBML converts no units by itself, so a species without a conversion factor is counted in the
    unit of the kinetic laws. Consistent files give one reading; masses and missing units none.
    """
    if model.getLevel() == 2:
        default = "substance" if model.getUnitDefinition("substance") else "mole"
        extent = "substance"
    else:
        default, extent = model.getSubstanceUnits(), model.getExtentUnits()
    units = [
        each.getSubstanceUnits() or default
        for each in species
        if not (each.getConversionFactor() or model.getConversionFactor())
    ]
    units = [default if unit == "substance" and model.getLevel() == 2 else unit for unit in units]
    sizes = [size for unit in [*units, extent] if (size := _size(model, unit, _MOLECULES))]
    return sorted(dict.fromkeys(sizes), key=sizes.count, reverse=True)


def time_unit(model: Element) -> str:
    """The unit of time if the file states one. Level 2's default of seconds is seldom meant."""
    unit = "time" if model.getLevel() == 2 else model.getTimeUnits()
    seconds = _size(model, unit, {"second": 1})
    return "" if seconds is None else _TIMES.get(seconds, f"units of {seconds:g} seconds")


def _size(model: Element, unit: str, bases: dict[str, float]) -> float | None:
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return bases.get(unit)
    size, found = 1.0, 0
    for part in definition.getListOfUnits():
        kind = libsbml.UnitKind_toString(part.getKind())
        if kind not in (*bases, "dimensionless") or part.getExponentAsDouble() != 1:
            return None
        found += kind in bases
        size *= bases.get(kind, 1) * part.getMultiplier() * float(f"1e{part.getScale()}")
    return float(f"{size:.12g}") if found and 0 < size < math.inf else None
