"""An SBML file as libSBML holds it, once it is known to be safe to parse."""

import math
import re
from xml.parsers import expat

import libsbml

from jaxseir.errors import InputError
from jaxseir.readers.equations.description import DEEPEST, lacking
from jaxseir.readers.equations.sbml_math import Node
from jaxseir.units import DAYS_PER_YEAR

#: The most elements of a file, and of one list or formula. libSBML nests the terms of a sum, and recurses in them.
MOST_ELEMENTS, MOST_TERMS = 200_000, 3000
_SECONDS_IN_A_YEAR = DAYS_PER_YEAR * 86_400
#: libSBML's codes for faults in notes, annotations and their ids, which bear on no number.
_ABOUT_REMARKS = (*range(10307, 10310), *range(10401, 10405), *range(10801, 10806), *range(99401, 99408))


def checked_document(text: str) -> Node:
    """Parse the text of an SBML file, and refuse one that is not valid or needs a package."""
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)  # It has been decoded, whatever encoding this names.
    _check_xml(text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _ABOUT_REMARKS:
            fault = error.getShortMessage().rstrip(".")
            raise InputError(f"line {error.getLine()} is not valid SBML: {fault}. Mend it, or export it again.")
    if document.getModel() is None:
        raise InputError("it holds no SBML model. Check that it is the file of one.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and name != "l3v2extendedmath" and document.getPackageRequired(name):
            raise lacking(f"the SBML package {name}", "Export the model as one file of core SBML.")
    return document


def _check_xml(text: str) -> None:
    """Refuse entities, which can name other files or grow without end, and a tree that libSBML could not hold."""
    parser, count = expat.ParserCreate(), 0
    heights = [0]  # For each open element, the depth of its tree so far if each child were nested in the next.

    def refuse(fault: str) -> None:
        raise InputError(f"line {parser.CurrentLineNumber}: {fault}")

    def enter(*_: object) -> None:
        nonlocal count
        count += 1
        heights.append(0)
        if len(heights) > DEEPEST or heights[-2] > MOST_TERMS or count > MOST_ELEMENTS:
            refuse(
                f"the file is past the limit of {MOST_ELEMENTS:,} elements, {MOST_TERMS:,} in one list or formula, "
                f"nested {DEEPEST} deep. Simplify the model."
            )

    def leave(_: str) -> None:
        own = heights.pop()
        heights[-1] = max(heights[-1], own) + 1

    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE may name other files, and SBML has none. Remove it.")
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"it is not well-formed XML ({error}). Mend it, or export it again.") from None


def time_unit(model: Node) -> float | None:
    """Return the unit of time in years. The second that Level 2 takes by default is not the author's word."""
    name = model.getTimeUnits() or "time"
    if (definition := model.getUnitDefinition(name)) is None:
        return 1 / _SECONDS_IN_A_YEAR if name == "second" else None
    unit = definition.getUnit(0)
    if definition.getNumUnits() != 1 or not unit.isSecond() or unit.getExponent() != 1 or abs(unit.getScale()) > 20:
        return None
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    return seconds / _SECONDS_IN_A_YEAR if 0 < seconds < math.inf else None
