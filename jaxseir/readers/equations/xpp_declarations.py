"""What each statement of an .ode file declares.

Where XPPAUT would silently read something other than what is written, as it reads `par a=1/4` as 1, the file is
refused. Some things that XPPAUT refuses, such as a space in `par a = 1`, have only one meaning and are accepted.
"""

import math
import re

from jaxseir.errors import InputError
from jaxseir.models.formulas import Formula, apply, named, number, substituted
from jaxseir.readers.equations.description import Happening, Placed, lacking
from jaxseir.readers.equations.xpp_formulas import NAME, NUMBER, RESERVED, parse
from jaxseir.readers.equations.xpp_lines import Statement

_OTHER_FILE = "Put what it holds in the .ode file itself."
#: What jaxseir lacks, by the letters with which its keyword begins.
_LACKING = {
    "w": "noise (wiener)", "m": "Markov variables (markov)", "t": "tables (table)", "v": "Volterra equations (volt)",
    "sp": "networks and convolutions (special)", "so": "algebraic equations (solve)",
    "ex": "functions in a compiled library (export)", "op": "options in another file (options)",
}  # fmt: skip
#: The keywords that do not bear on a solution from the initial values: boundary conditions, named sets and `only`.
_IGNORED = ("b", "se", "on")
_NUMERICAL_OPTIONS = {"total": 20.0, "t0": 0.0, "dt": 0.05, "nout": 1.0, "njmp": 1.0}


def _value(name: str, text: str) -> float:
    if not re.fullmatch(rf"[-+]?{NUMBER}", text.strip().lower()) or not math.isfinite(float(text)):
        raise InputError(
            f"{name[:40]!r} = {text.strip()[:40]!r} is not a plain number, and XPPAUT would read only its first "
            "digits. Write the number out. A parameter that follows from others is written !name=formula."
        )
    return float(text)


def _pairs(text: str) -> list[tuple[str, str]]:
    """Split a list such as `a=1, b=2 c`, in which a name without a value is 0."""
    items = filter(None, re.split(r"[,\s]+", "=".join(part.strip() for part in text.split("="))))
    return [(name, value if equals else "0") for name, equals, value in (item.partition("=") for item in items)]


class Declarations:
    """Gathers the statements of a file, whose order does not matter.

    Each table is keyed by a name in lower case. `spelling` holds that name as it was declared.
    """

    def __init__(self) -> None:
        self.spelling: dict[str, str] = {}
        self.parameters: dict[str, float] = {}
        self.numbers: dict[str, Formula] = {}
        self.rates: dict[str, Placed] = {}
        self.fixed: dict[str, Placed] = {}
        self.derived: dict[str, Placed] = {}
        self.functions: dict[str, tuple[int, Placed]] = {}
        self.initial: dict[str, Placed] = {}
        self.outputs: dict[str, Placed] = {}
        self.events: list[tuple[Happening, list[tuple[str, Formula]]]] = []
        self.options = dict(_NUMERICAL_OPTIONS)

    def declare(self, name: str) -> str:
        if not re.fullmatch(NAME, key := name.lower()) or key in RESERVED or key in self.spelling:
            raise InputError(
                f"the name {name[:40]!r} is reserved, not one word, or declared twice in some letter case. Rename it."
            )
        self.spelling[key] = name
        return key

    def read(self, statement: Statement) -> None:
        place, text = statement
        if text.startswith("@"):
            return self.read_options(text[1:])
        if keyword := re.fullmatch(r"([a-z]\w*)\s+([^\s=('/].*)", text, re.IGNORECASE):
            return self.read_keyword(keyword[1], keyword[2], place)
        left, equals, right = text.partition("=")
        left = re.sub(r"\s", "", left)
        if left == "0":
            raise lacking("algebraic equations (0=)")
        if left.lower().endswith("(t+1)"):
            raise lacking("maps in discrete time", "Write differential equations.")
        if not equals:
            raise InputError(f"{text[:40]!r} is not a statement that jaxseir knows. Begin a comment with #.")
        if left.endswith("(0)"):
            self.initial[left[:-3].lower()] = Placed(number(_value(left, right)), place)
        elif found := re.fullmatch(r"(.+)'|d(.+)/dt", left, re.IGNORECASE):
            self.rates[self.declare(found[1] or found[2])] = Placed(parse(right), place)
        elif found := re.fullmatch(rf"(\w+)\(({NAME}(?:,{NAME})*)\)", left, re.IGNORECASE):
            names = found[2].lower().split(",")
            body = substituted(parse(right), {name: named(f"#{i}") for i, name in enumerate(names)})
            self.functions[self.declare(found[1])] = len(names), Placed(body, place)
        else:
            holder = self.derived if left.startswith("!") else self.fixed
            holder[self.declare(left.removeprefix("!"))] = Placed(parse(right), place)

    def read_keyword(self, word: str, rest: str, place: str) -> None:
        keyword = word.lower()
        if keyword in ("mksol", "addtosol", "tracksol", "phsol"):
            raise lacking(f"the chemistry of solutions ({word})")
        for start, feature in _LACKING.items():
            if keyword.startswith(start):
                raise lacking(feature, _OTHER_FILE) if start == "op" else lacking(feature)
        if keyword.startswith("p"):
            self.parameters |= {self.declare(name): _value(name, value) for name, value in _pairs(rest)}
        elif keyword.startswith("n"):
            self.numbers |= {self.declare(name): number(_value(name, value)) for name, value in _pairs(rest)}
        elif keyword.startswith("i"):
            self.initial |= {name.lower(): Placed(number(_value(name, value)), place) for name, value in _pairs(rest)}
        elif keyword.startswith("au"):
            name, _, formula = rest.partition("=")
            self.outputs[name.strip()] = Placed(parse(formula), place)
        elif keyword.startswith("g"):
            self.read_global(rest, place)
        elif not keyword.startswith(_IGNORED):
            raise InputError(f"{word[:40]!r} is not a keyword that jaxseir knows. Begin a comment with #.")

    def read_global(self, text: str, place: str) -> None:
        found = re.fullmatch(r"([-+]?1|0)\s(?:\s*\{([^{}]*)\}\s*|([^{}]*))\{([^{}]*)\}", text)
        if found is None:
            raise InputError("this event cannot be read. Write it as in: global 1 t-5 {s=0.5*s;r=r+1}.")
        sign, level, steps = int(found[1]), parse(found[2] or found[3] or ""), []
        if sign == 0 and level is not named("t"):
            raise lacking(
                "global 0, which happens only if a step lands exactly on a zero", "Give the direction, 1 or -1."
            )
        for name, _, formula in (each.partition("=") for each in found[4].split(";") if each.strip()):
            if (name := name.strip().lower()) not in ("out_put", "arret"):
                steps.append((name, parse(formula)))
            elif name == "arret":
                raise lacking("an event that stops the run (arret)")
        trigger = apply({1: "ge", -1: "le", 0: "eq"}[sign], level, 0)
        self.events.append((Happening(f"{place} (global)", trigger, {}, at_start=sign == 0), steps))

    def read_options(self, text: str) -> None:
        for name, value in _pairs(text.lower()):
            key = next((key for key in _NUMERICAL_OPTIONS if name.startswith(key)), None)
            if name.startswith("meth") and value.startswith("d"):
                raise lacking("maps in discrete time (meth=discrete)", "Write differential equations.")
            if name.startswith("dll_"):
                raise lacking(f"functions in a compiled library ({name})")
            if name.startswith("fold"):
                raise lacking("variables on a torus (fold)", "Remove the option, and take mod in an aux quantity.")
            if key is not None:
                self.options["nout" if key == "njmp" else key] = size = _value(name, value)
                if key != "t0" and size <= 0:
                    raise lacking(f"{name}={value}, since time runs forwards", "Give a value above 0.")
