"""What a model is: named flows between compartments."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.dates import undated
from jaxseir.display import Card
from jaxseir.errors import InputError, check_keys, suggest, within
from jaxseir.models.cohorts import Cohorts
from jaxseir.models.delays import Delay, Memory
from jaxseir.models.fields import Field, FieldFlows, FieldForm, from_field
from jaxseir.models.flows import Flow, Operand, Values, dense
from jaxseir.models.parameters import Parameter
from jaxseir.models.transfers import VACCINATION, campaign_kinds
from jaxseir.units import LABELS, SHORTEST_PERIOD, Unit, check_time, known_quantity, scalar
from jaxseir.words import MEANINGS
from jaxseir.xla import Zero

if TYPE_CHECKING:
    from jaxseir.models.imported import Imported
    from jaxseir.models.placed import Placed

Flows = TypeVar("Flows", bound=Callable[..., Mapping[str, Flow]])

# A scenario's PATHs and a result's variables share a namespace with these.
_RESERVED = {
    "initial", "pulse", "parameters", "time", "sample", "group", "start", "regime", "period", "lyapunov",
    "signature", "r0", "r0_sup", "ok", "matured", "model", "disease", "format", "groups", "freeze",
}  # fmt: skip
_POPULATION = Parameter("people", meaning=MEANINGS["population"])
_ROLES = ("susceptible", "immune", "not_people", "tallies", "outputs", "campaigns", "likelihoods")


@dataclass(frozen=True)
class Model:
    """A compartmental model.

    Time enters through schedules alone, so that the solver knows every jump. The arguments can be read back as
    attributes. `cohorts`, `memory`, `placed`, `source`, `as_field`, `imported` and the methods other than `from_field`
    serve jaxseir itself, and may change.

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
    as_field: FieldForm | None = field(default=None, repr=False)
    imported: "Imported | None" = field(default=None, repr=False)
    susceptibles: tuple[str, ...] = field(default=(), init=False, repr=False)
    memory: Memory = field(init=False, compare=False, repr=False)
    placed: "Placed | None" = field(default=None, init=False, repr=False)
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
            "parameters": {"population": _POPULATION, **self.parameters},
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
        object.__setattr__(self, "memory", Memory.of(name, self.delay, self.parameters))

    def __repr__(self) -> str:
        compartments = ", ".join(self.compartments)
        return f"<Model {self.name}: compartments {compartments}; parameters {', '.join(self.parameters)}>"

    def _repr_html_(self) -> str:
        roles = {
            "susceptible": self.susceptibles, "infected": self.infected, "immune": [self.immune],
            "not people": self.not_people, "a tally": self.tallies,
        }  # fmt: skip
        compartments = [[name, ", ".join(role for role in roles if name in roles[role])] for name in self.compartments]
        parameters = [
            [
                name,
                LABELS[each.unit],
                "required" if each.default is None else f"{each.default!s:.60}",
                self.meaning(name),
            ]
            for name, each in self.parameters.items()
        ]
        sentences = ["Each compartment has a value for each group."] if self.grouped else []
        sentences += [f"The flow {self.delay.flow} is delayed by {self.delay.by}."] if self.delay else []
        sentences += [f"Its outputs are: {', '.join(self.outputs)}."] if self.outputs else []
        tables = {
            "Compartments": [["name", "role"], *compartments],
            "Parameters": [["name", "unit", "default", "meaning"], *parameters],
        }
        return Card(f"Model {self.name}", tables, sentences).html()

    @classmethod
    def from_field(
        cls,
        field: Field,
        *,
        compartments: Sequence[str],
        infected: Sequence[str],
        parameters: Mapping[str, Any] | None = None,
        period: float | str | None = None,
        jumps: Sequence[float | str] = (),
        new_infections: Field | None = None,
        **roles: Any,  # noqa: ANN401 (they are the class's own arguments)
    ) -> "Model":
        """Make a model from a vector field, as Diffrax takes it.

        Every deterministic analysis takes such a model. A stochastic run needs flows, which a field does not have.

        Args:
            field: A pure JAX function `field(t, y, args)`. `t` is the calendar time in years, `y` is an array in the
                order of `compartments`, and `args` is a dict of the parameters. It returns the rate of change a year.
            compartments: The names of the entries of `y`.
            infected: The names of those that hold infection.
            parameters: For each parameter, its `Parameter` or just its default, which may be a number of any sign, an
                array, a pytree or a schedule.
            period: The years after which the field repeats in `t`. Without it, a field that depends on `t` can be
                simulated and fitted, but has no long run.
            jumps: The times at which the field jumps in `t`, within the period if it has one.
            new_infections: A function like `field`, which returns the part of it that is new infections. r0 and the
                totals of infections need it.
            **roles: Any of `susceptible`, `immune`, `not_people`, `tallies`, `outputs`, `campaigns`, `likelihoods` and
                `name`, as `Model` takes them.

        Returns:
            The model.

        Raises:
            InputError: The field cannot be traced or returns the wrong shape, or a declaration is not valid.
        """
        name = roles.pop("name", "") or getattr(field, "__name__", "field").strip("<>")
        check_keys(f"Model {name!r}", roles, _ROLES)
        if not callable(field) or not isinstance(parameters or {}, Mapping):
            raise InputError(f"Model {name!r} needs a function field(t, y, args), and a dict of parameters.")
        declared = {k: v if isinstance(v, Parameter) else Parameter("real", v) for k, v in (parameters or {}).items()}
        if "population" in declared and declared["population"].unit == "real":
            declared["population"] = Parameter("people", declared["population"].default)
        # This checks the declarations, and puts them in their standard forms.
        plain = cls(
            lambda y, p: {}, compartments=compartments, infected=infected, parameters=declared, name=name, **roles
        )
        with within(f"Model {name!r}"):
            if (years := None if period is None else scalar(period, "time", "period")) is not None:
                check_time(years, "period", SHORTEST_PERIOD)
            times = tuple(np.ravel(known_quantity(undated(list(jumps)), "time", "jumps")).tolist())
            bare = FieldFlows(field, new_infections, tuple(plain.compartments), tuple(plain.infected))
            found = from_field(bare, plain.parameters, years, times, plain.not_people)
        given = {"compartments": compartments, "infected": infected, "parameters": found.parameters}
        return cls(found.flows, name=name, as_field=found.form, **given, **roles)  # type: ignore[arg-type]

    def in_one_place(self) -> "Model":
        """Return the model as it was written, if this one is spread over places."""
        return self.placed.model if self.placed else self

    def meaning(self, parameter: str) -> str:
        """Say what a parameter is, if its declaration does."""
        return self.parameters[parameter].meaning

    def _check_declarations(self) -> None:
        place = f"Model {self.name!r}"
        # A file may show a constant as an output.
        outputs = [name for name in self.outputs if not (self.imported and name in self.parameters)]
        names = [*self.compartments, *self.parameters, *outputs]
        for name in names:
            if not str(name).isidentifier() or is_reserved(name) or names.count(name) > 1:
                raise InputError(f"{place}: the name {name!r} is reserved, repeated or not one word. Rename it.")
        moved = [name for moves in self.campaigns.values() for move in moves.items() for name in move]
        if self.unreached is not None and getattr(self.parameters.get(self.unreached), "unit", "") != "fraction":
            raise InputError(
                f"{place}: unreached = {self.unreached!r} is not a parameter that is a fraction. Name one."
            )
        for name in (*self.infected, *self.not_people, *self.tallies, *self.susceptibles, self.remainder, *moved):
            if name not in self.compartments:
                raise InputError(f"{place}: {name!r} is not a compartment. {suggest(name, self.compartments)}")
        if not (self.infected or self.imported) or {*self.susceptibles, self.immune} & set(self.infected):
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
        if self.placed:
            return self.placed.flows(y, given, delayed)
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
                delayed = self.as_written(y, given, 0.0 * y[self.susceptible])[self.delay.flow].rate
            state.__dict__["matured"] = delayed * jnp.exp(-self.memory.loss_rate(p) * p[self.delay.by])
        if self.as_field is not None:
            p = Values({name: dense(value, ()) if isinstance(value, Zero) else value for name, value in p.items()})
        if any(isinstance(value, Zero) for value in p.values()):
            try:
                return self.flows(state, p)
            except (TypeError, AttributeError, ValueError):  # The model does more than arithmetic with one.
                p = Values({name: dense(value, ()) if isinstance(value, Zero) else value for name, value in p.items()})
        return self.flows(state, p)

    def _complete(self, given: Mapping[str, Operand]) -> Values:
        p = Values(given)
        for name, parameter in self.parameters.items():
            if parameter.skeleton is not None and name in p:
                p[name] = parameter.skeleton.filled(p[name])
        for name, parameter in self.parameters.items():
            if name not in p and isinstance(parameter.default, str):
                p[name] = p[parameter.default]
        return p

    def measure(self, y: Mapping[str, Operand], given: Mapping[str, Operand]) -> dict[str, Array]:
        """Return the outputs at a state."""
        if self.placed:
            return self.placed.outputs(y, given) if self.outputs else {}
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
    def is_proved(self) -> bool:
        """Whether the model's function is marked as `proved`."""
        return getattr(self.flows, "proved", None) is self.flows

    @property
    def reads_time(self) -> bool:
        """Whether its rates depend on time other than through the schedules of its parameters."""
        return bool((form := self.imported or self.as_field) and form.reads_time)

    def check_has_infected(self) -> None:
        """Refuse a model from a file in which nobody is known to be infected, and which can only be simulated."""
        if not self.infected:
            raise InputError(
                f"{self.name} does not say who is infected, so it can only be simulated. List them in model.infected."
            )

    def spelt(self, name: str, among: Collection[str]) -> str:
        """Return the one `among` its names that a name stands for, since a file's own may differ from it."""
        return self.imported.spelt(name, among) if self.imported else name

    @property
    def counts_infections(self) -> bool:
        """Whether it is known what is a new infection, as it is not in a field without `new_infections`."""
        return bool(self.infected) and (self.as_field is None or bool(self.as_field.infections))

    def is_reported(self, flow: str) -> bool:
        """Return whether a flow is one of the user's, and does not merely stand for a part of a field."""
        return self.as_field is None or flow in self.as_field.infections

    @property
    def import_parameters(self) -> list[str]:
        """The parameters that bring infection in from outside."""
        return [name for name, parameter in self.parameters.items() if parameter.imports]

    def is_infection(self, flow: Flow) -> bool:
        """Return whether r0 counts a flow as a generation of infection."""
        if flow.infection is not None:
            return flow.infection
        return flow.target in self.infected and flow.source not in self.infected


def is_reserved(name: str) -> bool:
    """Return whether no compartment, parameter or output can have a name."""
    return name in _RESERVED or hasattr(dict, name)


def proved(flows: Flows) -> Flows:
    """Mark a model's function as one that is proved to die out from any start wherever r0_sup is below 1.

    It must also have at most one endemic equilibrium. `guarantee` then says that it holds without a numerical test, and
    no search is made for other equilibria. The built-in models are marked so.

    Args:
        flows: The function of a model.

    Returns:
        The same function.
    """
    flows.proved = flows  # type: ignore[attr-defined]  # A wrapper copies this attribute, but is another function.
    return flows
