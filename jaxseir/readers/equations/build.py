"""Make the `Model` of a `Description`."""

import contextlib
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxseir.errors import InputError, suggest, warn
from jaxseir.models.fields import FieldFlows, FieldForm
from jaxseir.models.flows import Flow
from jaxseir.models.formulas import ZERO, Formula
from jaxseir.models.imported import Imported, ImportedField, ImportedFlows, ImportedOutput
from jaxseir.models.model import Model
from jaxseir.models.parameters import Parameter
from jaxseir.models.structure import structure
from jaxseir.readers.equations.algebra import Trial, written
from jaxseir.readers.equations.conversion import Conversion, new_name
from jaxseir.readers.equations.description import OWN_TIME, Description, in_order
from jaxseir.readers.equations.happenings import schedule_events
from jaxseir.readers.equations.infection import Terms, add_susceptibles
from jaxseir.readers.equations.logarithms import undo_logarithms
from jaxseir.readers.equations.reactions import changes
from jaxseir.readers.equations.seasons import replace_clocks
from jaxseir.units import TIE

#: The keys of a scenario's table that give variables their roles.
ROLES = ("infected", "susceptible", "immune", "not_people")
#: The infected are not guessed in a model with more variables than this.
_MOST_GUESSED = 100
#: A time in the file's unit at which no forcing is 0 by coincidence.
_GENERIC_TIME = 0.318


def build(found: Description, name: str, keys: Mapping[str, Any], years: float, begins: float) -> Model:
    """Return the model of a file whose unit of time is so many `years`, and whose run `begins` at a calendar time."""
    builder = _Builder(found, name, keys, years, begins)
    may_guess = "infected" not in keys and len(found.rates) <= _MOST_GUESSED
    guess, doubtful = builder.terms.guess_infected() if may_guess else ([], [])
    if guess:
        with contextlib.suppress(InputError):  # A guess that fails the checks of an epidemic model is dropped.
            structure(model := builder.model(guess), ())
            if doubtful:
                warn(
                    f"{name}: the infected are taken to be {', '.join(guess)}, so no total of infections counts those "
                    f"who enter {', '.join(doubtful)} by contact. That is right if it only boosts their immunity. To "
                    "say who is infected, set model.infected."
                )
            return model
    return builder.model(builder.roles.get("infected", []))


class _Builder:
    """Works out all that does not depend on which variables are infected, and then makes a model for any that are."""

    def __init__(self, found: Description, name: str, keys: Mapping[str, Any], years: float, begins: float) -> None:
        self.found, self.name, self.keys = found, name, keys
        trial = Trial(found.parameters)
        replace_clocks(found, trial, name)
        self.roles = {key: self._named(key, found.rates, "variable") for key in ROLES if key in keys}
        self.yearly = self._named("rates", found.parameters, "parameter") if "rates" in keys else []
        people = undo_logarithms(found, self.roles.get("infected", ()))
        self.roles = {key: [people.get(name, name) for name in names] for key, names in self.roles.items()}
        chances, self.untimed = schedule_events(found, 10 * TIE / years, trial)
        if not (found.reactions or chances or self.untimed):
            add_susceptibles(found, self.roles.get("infected", ()))
        self.initial: dict[str, float] = {}
        for key in in_order({key: found.initial[key].names for key in found.rates}, lambda k: found.rates[k].place):
            self.initial[key] = float(trial(found.initial[key], self.initial)[0])
            if not np.isfinite(self.initial[key]):
                raise InputError(f"{found.rates[key].place}: the initial value of {key} is not finite. Give it one.")
        self.converted = Conversion(found, chances, name, years, begins, self.yearly)
        periods = trial.each(self.converted.seasons.forcings, {})[:, 0]
        self.terms = Terms(found, self.initial, max([*periods, found.duration or 1 / years]))

    def _named(self, key: str, among: Collection[str], kind: str) -> list[str]:
        fold, given = str.lower if self.found.is_xpp else str, self.keys[key]
        known, listed = {fold(name): name for name in among}, [given] if isinstance(given, str) else given
        if not isinstance(listed, list) or not listed or (key == "immune" and len(listed) > 1):
            raise InputError(f"model.{key} = {given!r}. Give {'a name' if key == 'immune' else 'a list of names'}.")
        for name in (name for name in listed if fold(str(name)) not in known):
            raise InputError(f"model.{key}: {name!r} is not a {kind}. {suggest(name, among)}")
        return list(dict.fromkeys(known[fold(name)] for name in listed))

    def model(self, infected: list[str]) -> Model:
        found, converted, names = self.found, self.converted, self.converted.names
        signed = [name for name in self.terms.signed if name not in infected]
        new = self.terms.new_infections(infected)
        imports, unit = self.terms.imports(infected), "real" if converted.years == 1 else "own"
        declared: dict[str, Any] = {
            "name": self.name,
            "compartments": [names[name] for name in found.rates],
            "infected": [names[name] for name in infected],
            "parameters": {names[k]: Parameter(unit, v, imports=k in imports) for k, v in found.parameters.items()},  # type: ignore[arg-type]
            "outputs": self._outputs(),
            "immune": None,
        }
        for name in self.yearly:
            per_year = found.parameters[name] / converted.years
            declared["parameters"][names[name]] = Parameter("rate", per_year, imports=name in imports)
        if infected:
            declared |= self._roles(infected, signed, new)
        no_chance = "its file gives only the net change of each variable, and not the events that make it up"
        if found.reactions:
            flows, no_chance = self._reactions(infected, signed, [*declared["compartments"], *declared["outputs"]])
        else:
            flows, declared["as_field"], declared["parameters"] = self._field(new, declared)
        ends = tuple((name, dataclasses.replace(flow, rate=None)) for name, flow in flows.items())
        rates = converted.rates(ZERO + flow.rate for flow in flows.values())
        declared["flows"] = ImportedFlows(ends, rates, converted.begins)
        form = declared.get("as_field")
        tried_at = converted.begins + (form.generic_time if form else _GENERIC_TIME * converted.years)
        return Model(**declared, imported=self._imported(infected, signed, new, no_chance, tried_at))

    def _roles(self, infected: list[str], signed: list[str], new: dict[str, Formula]) -> dict[str, Any]:
        given, names = self.roles, self.converted.names
        if len(self.found.rates) <= _MOST_GUESSED and (others := self.terms.left_out(infected)):
            raise InputError(f"model.infected = {infected}, but infection passes through {others} too. Add them.")
        candidates = [name for name in self.terms.susceptibles if name not in infected]
        if not new or not (susceptibles := given.get("susceptible", candidates[:1])):
            raise InputError(
                f"model.infected = {infected}, but no term takes anyone from another variable into those by contact. "
                "Check the list, and give the susceptibles an equation of their own."
            )
        # Left to its default, the first susceptibles may bring other populations in as hosts.
        is_default = "susceptible" not in given and susceptibles[0] == next(iter(self.found.rates))
        return {
            "susceptible": "" if is_default else [names[name] for name in susceptibles],
            "immune": names[given["immune"][0]] if "immune" in given else None,
            "not_people": [names[name] for name in dict.fromkeys([*given.get("not_people", ()), *signed])],
        }

    def _outputs(self) -> dict[str, ImportedOutput]:
        """An output may have the name of a parameter, as a species that no reaction changes does."""
        converted, outputs = self.converted, dict[str, ImportedOutput]()
        for name, formula in self.found.outputs.items():
            own = new_name(name, [*outputs, *(converted.names[each] for each in self.found.rates)])
            outputs[own] = ImportedOutput(converted.program([formula]), converted.begins)
        return outputs

    def _field(
        self, new: dict[str, Formula], declared: dict[str, Any]
    ) -> tuple[dict[str, Flow], FieldForm | None, Mapping[str, Parameter]]:
        """Return the flows that a vector field has, with formulas as their rates, and what else is found with them."""
        converted, variables = self.converted, tuple(declared["compartments"])
        whole = {converted.names[name]: rate.formula for name, rate in self.found.rates.items()}
        infections = {converted.names[name]: new.get(name, ZERO) for name in self.found.rates}
        field, of_new = (
            ImportedField(variables, converted.rates(each.values()), converted.begins) for each in (whole, infections)
        )
        if not new:
            form = FieldForm((), False, None, (), 0.0)
            return FieldFlows(field, None, variables, ()).as_flows(whole, {}), form, declared["parameters"]
        keys = {key: value for key, value in declared.items() if key != "outputs"}
        made = Model.from_field(field, new_infections=of_new, **keys)
        assert isinstance(made.flows, FieldFlows)
        return made.flows.as_flows(whole, infections), made.as_field, made.parameters

    def _reactions(self, infected: list[str], signed: list[str], taken: list[str]) -> tuple[dict[str, Flow], str]:
        """Return the reactions as flows, and why they are not random events if they are not."""
        names, flows = self.converted.names, dict[str, Flow]()
        listed = changes(self.found, self.terms, infected, [*self.roles.get("not_people", ()), *signed])
        needs_contact = self.terms.vanish([each.rate for each in listed], names.keys() - set(infected))[:, 1]
        for (name, source, target, rate, _), is_contact in zip(listed, needs_contact, strict=True):
            is_shed = source is None and target in infected and not is_contact
            ends = source and names[source], target and names[target]
            flows[new_name(name, [*flows, *taken])] = Flow(*ends, rate, infection=False if is_shed else None)
        no_chance = next(filter(None, [self.found.no_chance, *(each.no_chance for each in listed)]), "")
        return flows, no_chance

    def _imported(
        self, infected: list[str], signed: list[str], new: dict[str, Formula], no_chance: str, tried_at: float
    ) -> Imported:
        found, converted, names = self.found, self.converted, self.converted.names
        events = converted.occasions()
        general = [event.place for event in self.untimed]
        general += [each.event.place for each in converted.chances if any(own.assigned for own in events)][:1]
        hint = ". If the variables are logarithms, list the infected in the model's `infected`" * (not infected)
        no_long_run = [
            *(f"the event at {place} does more than move shares of people at fixed times" for place in general),
            *(f"{place} depends on time in a way that does not repeat" for place in [converted.unrepeating] if place),
            *(f"{name} can be negative, which a number of people cannot{hint}" for name in signed),
            *["it is not known who is infected. If anyone is, list them in the model's `infected`"] * (not infected),
        ]
        return Imported(
            keys=tuple(self.keys.items()),
            begins=converted.begins,
            generic_time=tried_at,
            initial=tuple((names[name], converted.program([found.initial[name]])) for name in self.initial),
            renamed=tuple((old, own) for old, own in names.items() if old != own),
            ignores_case=found.is_xpp,
            reads_time=any(OWN_TIME in rate.formula.names for rate in found.rates.values()),
            forcings=converted.forcings(),
            switches=tuple(map(converted.jumps, converted.switches.found.values())),
            events=events,
            crossings=tuple(map(converted.crossing, self.untimed)),
            signed=tuple(names[name] for name in signed),
            infections=() if found.reactions else tuple(f"{written(each)} into {name}" for name, each in new.items()),
            is_guessed="infected" not in self.keys,
            frozen=tuple(names[name] for name in found.frozen if name in names),
            no_long_run=next(iter(no_long_run), ""),
            no_chance=no_chance or (no_long_run[0] if general else ""),
        )
