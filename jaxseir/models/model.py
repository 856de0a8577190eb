"""What a model is: named flows between compartments."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias, get_args

import jax.numpy as jnp
from jax import Array

from jaxseir.arrays import PerGroup
from jaxseir.errors import InputError, suggest
from jaxseir.models.card import model_card
from jaxseir.models.transfers import VACCINATION, Cohorts, campaign_kinds
from jaxseir.units import Unit
from jaxseir.words import MEANINGS
from jaxseir.xla import Zero

#: What a model's function computes with: an array, a plain number, or a `Zero` for a parameter that is 0.
Operand: TypeAlias = Any

# A scenario's PATHs and a result's variables share a namespace with these.
_RESERVED = {
    "initial", "pulse", "parameters", "time", "sample", "group", "start", "regime", "period", "lyapunov",
    "signature", "r0", "r0_sup", "ok", "matured", "model", "disease", "format", "groups", "freeze",
}  # fmt: skip


@dataclass(frozen=True)
class Flow:
    """A movement of people from one compartment to another.

    Attributes:
        source: The compartment that people leave. None is the outside, as for births.
        target: The compartment that people enter. None is the outside, as for deaths.
        rate: How many people move in a year. It is a total, and not a rate for each person.
        doses: Whether the flow is vaccination. Its doses count as offered to everyone alike, immune or not.
        shift: With groups, how many groups further on people arrive, such as 1 for ageing. Past the last group they
            leave the model.
        matrix: With groups, whether `rate[i, j]` people a year move from group i to group j.
        infection: Whether r0 counts the flow as a generation of infection. By default it does if it enters an infected
            compartment from anywhere else. Give False for such a flow as shedding into water.
        given: For vaccination, how many doses are given a year, if they are not offered to everyone alike.
    """

    source: str | None
    target: str | None
    rate: Operand
    _: KW_ONLY
    doses: bool = False
    shift: int = 0
    matrix: bool = False
    infection: bool | None = None
    given: Operand = None


@dataclass(frozen=True)
class Parameter:
    """The declaration of one of a model's parameters.

    In a model with groups, a parameter that is not a matrix may be one number, or one for each group.

    Attributes:
        unit: What it measures: "time" (in years), "rate" (per year), "fraction", "people" or "number".
        default: A number, the name of another parameter whose value it takes, or None if a scenario must give it.
        imports: Whether it brings infection in from outside. Thresholds set such a parameter to 0.
        matrix: Whether it is an array of groups by groups, such as a contact matrix.
    """

    unit: Unit
    default: float | str | None = None
    _: KW_ONLY
    imports: bool = False
    matrix: bool = False


@dataclass(frozen=True)
class Delay:
    """A stay of a fixed length, such as a latent period that is the same for everyone.

    The model reads the rate at which the survivors finish their stay as `y.matured`, and gives the flows for both ways
    out of the compartment.

    Attributes:
        flow: The name of the flow whose people stay in its target.
        by: The name of the parameter that holds the length of the stay.
        loss: The name of the parameter for the rate at which people leave early, as by death. None if nobody does.
    """

    flow: str
    by: str
    loss: str | None = None


class Values(dict[str, Operand]):
    """The compartments or the parameters that a model's function is given. `y["S"]` and `y.S` are the same."""

    def __getattr__(self, name: str) -> Operand:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> Operand:
        raise KeyError(f"{name!r} is not declared. {suggest(name, self)}")


@dataclass(frozen=True)
class Model:
    """A compartmental model.

    Time enters through schedules alone, so that the solver knows every jump. The arguments can be read back as
    attributes. `cohorts`, `source` and the methods serve jaxseir itself, and may change.

    Attributes:
        flows: A pure JAX function `flows(y, p)` that returns a dict of each `Flow` by name. `y` holds the compartments,
            in people, and `p` holds the parameters' present values.
        compartments: The names of the compartments.
        infected: The names of the compartments that hold infection.
        parameters: The `Parameter` that declares each parameter, by name. `population` is always added.
        susceptible: The compartment that a pulse vaccinates, which is the first by default. It may be given as a list
            of several, of which the attribute keeps the first. Totals of infections and deaths are those of the
            populations that these compartments belong to.
        immune: The compartment that a pulse fills, and that takes whoever the initial state leaves out. By default it
            is the last, unless the last cannot hold the immune. With None there are no pulses, and the susceptibles
            are the rest of the population.
        not_people: The compartments that have units of their own, such as bacteria in water.
        tallies: The compartments that only add up a flow.
        outputs: Functions of `(y, p)` by name, which can be plotted, swept and fitted.
        grouped: Whether each compartment is an array over the scenario's groups.
        delay: A `Delay`, which makes the model a delay equation.
        name: The name in messages and results. By default it is that of the function.
        campaigns: Whom a campaign moves, if not the susceptibles to the immune, as in `{"S": "V", "V": "W"}`. For
            several kinds of campaign, give such a dict under the name of each.
        unreached: The name of the parameter for the share of people whom no campaign reaches. The model keeps them in
            compartments that no campaign moves.
        likelihoods: Functions of `(count, mean, p)` by name, which return the log-likelihood of one count. A stochastic
            fit can name one as its `likelihood`.
        susceptibles: All the compartments that were given as `susceptible`.

    Raises:
        InputError: A name is reserved, repeated or not declared, or the roles of the compartments conflict.
    """

    flows: Callable[[Values, Values], Mapping[str, Flow]]
    _: KW_ONLY
    compartments: Sequence[str]
    infected: Sequence[str]
    parameters: Mapping[str, Parameter] = field(hash=False)
    susceptible: Any = ""  # A name or a list of names, of which this attribute keeps the first.
    immune: str | None = ""
    not_people: Sequence[str] = ()
    tallies: Sequence[str] = ()
    outputs: Mapping[str, Callable[[Values, Values], Operand]] = field(default_factory=dict, hash=False)
    grouped: bool = False
    delay: Delay | None = None
    name: str = ""
    campaigns: Mapping[str, Any] = field(default_factory=dict, hash=False)
    unreached: str | None = None
    likelihoods: Mapping[str, Callable[..., Operand]] = field(default_factory=dict, hash=False)
    cohorts: Cohorts | None = None
    susceptibles: tuple[str, ...] = field(default=(), init=False, repr=False)
    source: str = field(default="", init=False, compare=False, repr=False)  # "file:name", if loaded from one.
    susceptible_is_default: bool = field(default=False, init=False, repr=False)
    immune_is_default: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        compartments = tuple(self.compartments)
        if not compartments or not isinstance(self.parameters, Mapping):
            raise InputError("A model needs a list of compartments and a dict of parameters.")
        if not isinstance(self.outputs, Mapping) or not all(map(callable, self.outputs.values())):
            raise InputError(f"outputs = {self.outputs!r}. Give a dict such as {{'cases': lambda y, p: y.E + y.I}}.")

        if not isinstance(self.likelihoods, Mapping) or not all(map(callable, self.likelihoods.values())):
            raise InputError(f"likelihoods = {self.likelihoods!r}. Give a dict of functions of (count, mean, p).")

        def names(given: Sequence[str]) -> tuple[str, ...]:
            return (given,) if isinstance(given, str) and given in compartments else tuple(given)

        if not isinstance(self.campaigns, Mapping):
            raise InputError(f"campaigns = {self.campaigns!r}. Give a dict such as {{'S': 'V'}}.")
        name = self.name or getattr(self.flows, "__name__", "model")
        listed = [self.susceptible] if isinstance(self.susceptible, str) else self.susceptible
        susceptibles = tuple(filter(None, listed)) or compartments[:1]
        ruled_out = {*names(self.infected), *names(self.not_people), *names(self.tallies)}
        last = None if compartments[-1] in ruled_out else compartments[-1]
        for key, value in {
            "compartments": compartments,
            "infected": names(self.infected),
            "not_people": names(self.not_people),
            "tallies": names(self.tallies),
            "outputs": dict(self.outputs),
            "likelihoods": dict(self.likelihoods),
            "parameters": {"population": Parameter("people"), **self.parameters},
            "susceptible": susceptibles[0],
            "susceptibles": susceptibles,
            "campaigns": campaign_kinds(self.campaigns, f"Model {name!r}") if self.campaigns else {},
            "susceptible_is_default": not any(listed),
            "immune_is_default": self.immune == "",
            "immune": last if self.immune == "" else self.immune,
            "name": name,
        }.items():
            object.__setattr__(self, key, value)
        self._check_declarations()
        if self.delay is not None:
            self._check_delay(self.delay)

    def __repr__(self) -> str:
        compartments = ", ".join(self.compartments)
        return f"<Model {self.name}: compartments {compartments}; parameters {', '.join(self.parameters)}>"

    def _repr_html_(self) -> str:
        return model_card(self).html()

    def meaning(self, parameter: str) -> str:
        """Say what a parameter of a built-in model is. Only its author knows that of any other, so that is empty."""
        return MEANINGS.get(parameter, "") if self.is_built_in else ""

    def _check_delay(self, delay: Delay) -> None:
        for name, unit in ((delay.by, "time"), (delay.loss, "rate")):
            fitting = [key for key, parameter in self.parameters.items() if parameter.unit == unit]
            if name is not None and name not in fitting:
                raise InputError(f"Model {self.name!r}: its delay's {name!r} is not a {unit}. {suggest(name, fitting)}")
        if isinstance(other := self.parameters[delay.by].default, str):
            raise InputError(f"Model {self.name!r}: its delay {delay.by!r} defaults to {other!r}. Give by={other!r}.")
        if self.grouped:
            raise InputError(f"Model {self.name!r} has both a delay and groups, which is not supported. Drop one.")

    def _check_declarations(self) -> None:
        place = f"Model {self.name!r}"
        names = [*self.compartments, *self.parameters, *self.outputs]
        for name in names:
            if not str(name).isidentifier() or name in _RESERVED or hasattr(dict, name) or names.count(name) > 1:
                raise InputError(f"{place}: the name {name!r} is reserved, repeated or not one word. Rename it.")
        moved = [name for moves in self.campaigns.values() for move in moves.items() for name in move]
        if self.unreached is not None and getattr(self.parameters.get(self.unreached), "unit", "") != "fraction":
            raise InputError(
                f"{place}: unreached = {self.unreached!r} is not a parameter that is a fraction. Name one."
            )
        for name in (*self.infected, *self.not_people, *self.tallies, *self.susceptibles, self.remainder, *moved):
            if name not in self.compartments:
                raise InputError(f"{place}: {name!r} is not a compartment. {suggest(name, self.compartments)}")
        if not self.infected or {*self.susceptibles, self.immune} & set(self.infected):
            raise InputError(
                f"{place}: infected = {list(self.infected)} must name at least one compartment, and neither the "
                f"susceptible ({self.susceptible}) nor the immune one ({self.immune}). Set susceptible= and immune=."
            )
        for name in self.tallies:
            if name in (*self.infected, *self.not_people):
                raise InputError(f"{place}: the tally {name!r} is also infected or not_people. Give it one role.")
        for name in {self.susceptible, self.remainder} & {*self.not_people, *self.tallies}:
            raise InputError(f"{place}: {name!r} is not people, so it cannot be susceptible or immune. Name another.")
        for name in set(moved) & set(self.not_people):
            raise InputError(f"{place}: a campaign moves people, but {name!r} is not_people. Name another.")
        for name, parameter in self.parameters.items():
            if not isinstance(parameter, Parameter) or parameter.unit not in get_args(Unit):
                found = f"has the unit {parameter.unit!r}" if isinstance(parameter, Parameter) else f"is {parameter!r}"
                raise InputError(
                    f"{place}: parameter {name!r} {found}. "
                    f"Give Parameter(unit), with a unit from: {', '.join(get_args(Unit))}."
                )
            if isinstance(parameter.default, str):
                other = self.parameters.get(parameter.default)
                if other is None or isinstance(getattr(other, "default", None), str):
                    raise InputError(
                        f"{place}: parameter {name!r} defaults to {parameter.default!r}. "
                        "Give a number, or the name of a parameter that has a value of its own."
                    )

    def evaluate(
        self, y: Mapping[str, Operand], given: Mapping[str, Operand], delayed: Operand = None
    ) -> Mapping[str, Flow]:
        """Return the flows at a state. `delayed` is the delayed flow one delay ago, and by default its present rate."""
        flows = self.as_written(y, given, delayed)
        if not self.grouped:
            return flows
        # A rate that is a parameter is one number if the scenario gives all groups the same.
        shape = jnp.shape(y[self.susceptible])
        single = [name for name, flow in flows.items() if not isinstance(flow.rate, Zero) and not jnp.ndim(flow.rate)]
        return {**flows, **{name: replace(flows[name], rate=dense(flows[name].rate, shape)) for name in single}}

    def as_written(
        self, y: Mapping[str, Operand], given: Mapping[str, Operand], delayed: Operand = None
    ) -> Mapping[str, Flow]:
        """Return what the model's function does, whatever the shapes of its rates."""
        state, p = Values({name: y[name] for name in self.compartments}), self._complete(given)
        if self.delay is not None:
            if delayed is None:
                delayed = self.evaluate(y, given, 0.0 * y[self.susceptible])[self.delay.flow].rate
            state.__dict__["matured"] = delayed * jnp.exp(-self.delay_loss(p) * p[self.delay.by])
        if any(isinstance(value, Zero) for value in p.values()):
            try:
                return self.flows(state, p)
            except (TypeError, AttributeError, ValueError):  # The model does more than arithmetic with one.
                p = Values({name: dense(value, ()) if isinstance(value, Zero) else value for name, value in p.items()})
        return self.flows(state, p)

    def _complete(self, given: Mapping[str, Operand]) -> Values:
        p = Values(given)
        for name, parameter in self.parameters.items():
            if name not in p and isinstance(parameter.default, str):
                p[name] = p[parameter.default]
        return p

    def delay_loss(self, given: Mapping[str, Operand]) -> Operand:
        """Return the rate at which people who are waiting out the delay leave early."""
        loss = self._complete(given)[self.delay.loss] if self.delay and self.delay.loss else Zero()
        return 0.0 if isinstance(loss, Zero) else loss

    def measure(self, y: Mapping[str, Operand], given: Mapping[str, Operand]) -> dict[str, Array]:
        """Return the outputs at a state."""
        state, p = Values({name: y[name] for name in self.compartments}), self._complete(given)
        p = Values({name: dense(value, ()) if isinstance(value, Zero) else value for name, value in p.items()})
        return {name: jnp.asarray(output(state, p), float) for name, output in self.outputs.items()}

    def campaign_moves(self, kind: str | None) -> tuple[str, Mapping[str, str]]:
        """Return a kind of campaign, by default the first, and the compartment to which it moves each source."""
        if not self.campaigns and self.immune is None:
            raise InputError(f"Model {self.name!r} has no immune compartment to fill. Give it immune= or campaigns=.")
        kinds = self.campaigns or {VACCINATION: dict.fromkeys(self.susceptibles, self.remainder)}
        kind = next(iter(kinds)) if kind is None else kind
        if not isinstance(kind, str) or kind not in kinds:
            raise InputError(f"kind = {kind!r} is no campaign of model {self.name!r}. {suggest(kind, kinds)}")
        return kind, kinds[kind]

    @property
    def remainder(self) -> str:
        """The compartment that takes whoever the initial state leaves out."""
        return self.immune or self.susceptible

    @property
    def is_built_in(self) -> bool:
        """Whether the model is one of jaxseir's own."""
        return getattr(self.flows, "__module__", None) in ("jaxseir.models.builtin", "jaxseir.models.programme")

    @property
    def import_parameters(self) -> list[str]:
        """The parameters that bring infection in from outside."""
        return [name for name, parameter in self.parameters.items() if parameter.imports]

    def is_infection(self, flow: Flow) -> bool:
        """Return whether r0 counts a flow as a generation of infection."""
        if flow.infection is not None:
            return flow.infection
        return flow.target in self.infected and flow.source not in self.infected


def balance(flows: Iterable[Flow], names: Sequence[str], shape: tuple[int, ...]) -> list[PerGroup]:
    """Return the rate at which `flows` change each of the named compartments."""
    change: dict[str | None, Operand] = dict.fromkeys(names, Zero())
    for flow in flows:
        if isinstance(flow.rate, Zero):
            continue
        if flow.source in names:
            change[flow.source] = change[flow.source] - departures(flow)
        if flow.target in names:
            change[flow.target] = change[flow.target] + arrivals(flow)
    return [dense(value, shape) for value in change.values()]


def departures(flow: Flow) -> Operand:
    """Return a flow's rate by the group that people leave."""
    return jnp.sum(flow.rate, axis=1) if flow.matrix and not isinstance(flow.rate, Zero) else flow.rate


def arrivals(flow: Flow) -> Operand:
    """Return a flow's rate by the group in which people arrive."""
    if flow.matrix:
        return jnp.sum(flow.rate, axis=0)
    if not flow.shift:
        return flow.rate
    groups = len(flow.rate)
    nobody = jnp.zeros(min(abs(flow.shift), groups))
    kept = groups - len(nobody)
    return jnp.concatenate([nobody, flow.rate[:kept]] if flow.shift > 0 else [flow.rate[groups - kept :], nobody])


def dense(value: Operand, shape: tuple[int, ...]) -> Array:
    """Return a rate as an array of a compartment's shape."""
    return jnp.zeros(shape) if isinstance(value, Zero) else jnp.broadcast_to(value, shape)
