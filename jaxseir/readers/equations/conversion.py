"""From a file's own names and time to those of a model: its formulas as programs, with their jumps and periods."""

import math
import re
from collections.abc import Iterable, Sequence

from jaxseir.errors import InputError, warn
from jaxseir.models.flows import TIME
from jaxseir.models.formulas import ZERO, Formula, Program, apply, named, rewritten
from jaxseir.models.imported import Crossing, Jumps, Occasion, switch_name
from jaxseir.models.model import is_reserved
from jaxseir.models.transfers import Transfer
from jaxseir.readers.equations.algebra import Trial
from jaxseir.readers.equations.description import OWN_TIME, Description, Happening, unused
from jaxseir.readers.equations.happenings import Chance, as_moves
from jaxseir.readers.equations.seasons import Seasons
from jaxseir.readers.equations.switches import Series, Switches
from jaxseir.scenario.settings import SECTIONS

#: The keys of a scenario that a PATH or --set could not tell from a name in the file.
_TAKEN = ("population", "campaign", "chance", "places", "ages", "from", "exact", *SECTIONS)


def new_name(name: str, taken: Iterable[str]) -> str:
    """Return the name nearest to one of a file's that is one word, and neither `taken` nor needed by jaxseir."""
    word = re.sub(r"\W|^(?=\d)|^$|^(?=log10_)", "_", name, flags=re.ASCII)
    return unused(f"{word}_" if is_reserved(word) or word in _TAKEN else word, {*taken})


class Conversion:
    """Converts the formulas of a file whose unit of time is so many `years`, and which `begins` at a calendar time.

    Attributes:
        names: The model's name for each variable and parameter.
        yearly: The parameters that the model holds as rates for a year, and not in the file's unit.
        unrepeating: The place of something that depends on time and does not repeat, if anything does.
    """

    def __init__(
        self, found: Description, chances: list[Chance], file: str, years: float, begins: float, yearly: Sequence[str]
    ) -> None:
        self.found, self.chances, self.years, self.begins, self.yearly = found, chances, years, begins, yearly
        own = [*found.rates, *found.parameters]
        self.names = {name: name for name in own}
        for name in (name for name in own if new_name(name, ()) != name):
            self.names[name] = new_name(name, self.names.values())
        self.trial, self.switches = Trial(found.parameters), Switches(found.rates.keys())
        self.seasons, self.unrepeating = Seasons(found.rates.keys(), self.trial), ""
        for formula, place in found.rates.values():
            unknown = self.switches.unknown
            self.switches.held(formula)
            if self.switches.unknown > unknown:
                warn(
                    f"{file}: {place} jumps at times that jaxseir cannot work out, so the steps are not cut there. "
                    "They lose accuracy, and may miss a short pulse. Compare t, mod(t, period) or one sine with "
                    "parameters alone."
                )
            self._note(self.seasons.repeats(formula), place)
        for event, _, period, _ in chances:
            repeats = [self.seasons.repeats(each) for each in (event.trigger, *event.values.values())]
            self._note(period is not None and all(repeats), event.place)
        periods = [each.period for each in self.switches.found.values()] + [each.period for each in chances]
        if not all(self.seasons.add(period) for period in periods if period is not None):
            raise InputError("a switch or an event repeats with a period of 0 or infinity. Check its parameters.")
        if len(self.seasons.forcings) == 1 and not self.unrepeating:
            rates, (period,) = [rate.formula for rate in found.rates.values()], self.seasons.forcings
            self._note(self.seasons.holds(rates, period), "its forcing")
            if not chances and self.seasons.is_twice_too_long(rates, period):
                self.seasons.forcings = [period / 2]

    def _note(self, repeats: bool, place: str) -> None:
        self.unrepeating = self.unrepeating or ("" if repeats else place)

    def program(self, formulas: Sequence[Formula]) -> Program:
        """Return the program of some formulas, which reads the model's names and the calendar time."""
        times = {OWN_TIME: TIME} | {name: switch_name(i) for i, name in enumerate(self.switches.found)}
        new = {own: (named(name) - self.begins) / self.years + self.found.first_time for own, name in times.items()}
        new |= {own: named(name) for own, name in self.names.items() if name != own}
        new |= {own: named(self.names[own]) * self.years for own in self.yearly}
        return Program(rewritten(formulas, lambda p: new[p.value] if p.operation == "name" else p, new.keys()))

    def rates(self, formulas: Iterable[Formula]) -> Program:
        """Return the program of some rates, for a year."""
        return self.program([self.switches.held(each) / self.years for each in formulas])

    def forcings(self) -> tuple[Program, ...]:
        return tuple(self.program([period * self.years]) for period in self.seasons.forcings)

    def jumps(self, series: Series) -> Jumps:
        times = [(time - self.found.first_time) * self.years + self.begins for time in series.times]
        if series.period is None:
            return Jumps(self.program(times))
        if (found := self.seasons.forcing_of(series.period)) is None:
            raise InputError(
                "its switches repeat too often within their common period. Give periods in a simple ratio."
            )
        return Jumps(self.program([*times, series.period * self.years]), found[0], math.ceil(1 / found[1]))

    def occasions(self) -> tuple[Occasion, ...]:
        """Return the timed events as transfers, or if any is more than that, all of them as assignments."""
        moves = [as_moves(each.event, self.found.rates.keys(), self.trial) for each in self.chances]
        if any(self.found.rates[move.source].formula is ZERO for own in moves for move in own or ()):
            moves = [None] * len(moves)  # What changes only at events is a setting, and not people.
        places, occasions = list(dict.fromkeys(each.event.place for each in self.chances)), []
        for (event, time, period, gate), own in zip(self.chances, moves, strict=True):
            jumps = self.jumps(Series((time,), period))
            name = new_name(f"event_{places.index(event.place) + 1}", [*self.names.values(), *self.found.outputs])
            if own is None or None in moves:
                assigned, values = self._assignment(event)
                transfer = Transfer(name, "assign", assigned[0])
                occasions.append(Occasion(jumps, (transfer,), self.program([gate]), assigned, values))
            elif own:
                transfers = (Transfer(name, "move", self.names[a], b and self.names[b]) for a, b, _ in own)
                shares = [apply("select", gate, each.share, 0) for each in own]
                occasions.append(Occasion(jumps, tuple(transfers), self.program(shares)))
        return tuple(occasions)

    def crossing(self, event: Happening) -> Crossing:
        level = event.trigger.arguments[0] * (1 if event.trigger.operation == "ge" else -1)
        return Crossing(self.program([level]), *self._assignment(event))

    def _assignment(self, event: Happening) -> tuple[tuple[str, ...], Program]:
        return tuple(self.names[name] for name in event.values), self.program(list(event.values.values()))
