"""What `simulate` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.groups import Labels
from jaxseir.display import Card, describe_failures, describe_names, is_known, span
from jaxseir.errors import suggest
from jaxseir.solve.status import first_explanation
from jaxseir.system.labels import OWN_UNITS, SHARES

if TYPE_CHECKING:
    import xarray

Series = Float[Array, " time *group"]
_UNITS = {"compartment": "{}", "flow": "{} per interval", "log10": "log10 {}", "output": ""}


class Trajectory(eqx.Module):
    """A simulation. `run["S"]` or `run.S` is any of its series, with time as the first axis.

    In a model with groups, the groups are the last axis of each series. Any places come before them. Under `vmap`,
    the batch comes before time.

    Attributes:
        time: The times of the reports, in years from the start.
        compartments: The people in each compartment, by name.
        log10: The base-10 logarithm of each infected compartment, by name. It stays accurate where the compartment
            itself underflows to 0, and `run["log10_I"]` reads one.
        flows: The people whom each flow moved in the interval that ends at each time, and the `doses_given` in it.
        outputs: The outputs that the model declares, by name.
        ok: Whether the solver reached the end. If not, the series are NaN from where it gave up, and `why_not_ok` gives
            the cause.
    """

    time: Float[Array, " time"]
    compartments: dict[str, Series]
    log10: dict[str, Series]
    flows: dict[str, Series]
    outputs: dict[str, Series]
    ok: Bool[Array, ""]
    _status: Int[Array, ""] = eqx.field(repr=False)
    _names: tuple[str, ...] = eqx.field(static=True, repr=False)
    _population: Float[Array, ""] = eqx.field(repr=False)
    _not_people: tuple[str, ...] = eqx.field(static=True, repr=False)
    _labels: Labels = eqx.field(static=True, repr=False)
    _attrs: tuple[tuple[str, str | float], ...] = eqx.field(static=True, repr=False)

    def __getitem__(self, name: str) -> Array:
        series = (
            self.compartments | {f"log10_{key}": value for key, value in self.log10.items()} | self.flows | self.outputs
        )
        if name != "time" and name not in series:
            raise KeyError(f"No series is called {name!r}. {suggest(name, series)}")
        return self.time if name == "time" else series[name]

    def __getattr__(self, name: str) -> Array:
        if name not in self.__dict__.get("_names", ()):
            raise AttributeError(name)
        return self[name]

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        places, groups, _ = self._labels
        labels = {"Places": places.names if places else (), "Groups": groups}
        sentences = [f"{kind}, which the table adds up: {describe_names(own)}." for kind, own in labels.items() if own]
        sentences += [f"Its series are: {', '.join(self._names)}."]
        if not all(map(is_known, (self.time, self.ok, *self.compartments.values()))):
            return Card("Trajectory, whose values are traced", sentences=sentences[-1:])
        time, rows = np.asarray(self.time), []
        for name in (name for name in self._names if name in self.compartments):
            values = np.asarray(self.compartments[name])
            values = values.sum(axis=tuple(range(-len(self._labels.sizes), 0)))
            first, last = (np.atleast_1d(values)[..., end] for end in (0, -1))
            rows.append([name, *(span(each, 6) for each in (first, last, values))])
        title = f"Batch of {np.size(self.ok):,} trajectories" if np.ndim(self.ok) else "Trajectory"
        return Card(
            f"{title} over {span(np.atleast_1d(time)[..., -1])} years, at {np.atleast_1d(time).shape[-1]:,} times",
            {"Compartments": [["name", "at first", "at the end", "range"], *rows]},
            describe_failures(self.ok, self.why_not_ok()) + sentences,
        )

    def why_not_ok(self) -> str | None:
        """Say why the solver gave up, in this run or in the first of a batch that failed. It is None if none did."""
        return first_explanation(self._status)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the series with labelled axes. Axes added by `vmap` are named batch_0, batch_1, ..."""
        import xarray

        batch = [f"batch_{i}" for i in range(self.ok.ndim)]
        dims = [*batch, "time", *self._labels.sizes]
        time = np.asarray(self.time).reshape(-1, self.time.shape[-1])[0]
        result = xarray.Dataset(coords={"time": ("time", time, {"units": "year", "long_name": "time from the start"})})
        roles = (
            dict.fromkeys(self.compartments, "compartment")
            | dict.fromkeys(self.flows, "flow")
            | dict.fromkeys(self.outputs, "output")
        )
        people = SHARES if np.asarray(self._population).max() <= 1 + 1e-9 else "people"
        for name in self._names:
            role, values = roles.get(name, "log10"), np.asarray(self[name])
            units = _UNITS[role].format(OWN_UNITS if name in self._not_people else people)
            result[name] = (dims[: values.ndim], values, {"units": units, "role": role})
        result.attrs.update(self._attrs, kind="simulate")
        if self._labels.places and not batch and time[-1] > 0:
            result["incidence"] = (
                "place",
                self._incidence(result),
                {"long_name": "infections a year for each 1,000 people"},
            )
        return self._labels.of_result(result)

    def _incidence(self, result: "xarray.Dataset") -> np.ndarray:
        def by_place(names: list[str]) -> np.ndarray:
            series = (np.asarray(self[name]).reshape(len(self.time), result.sizes["place"], -1) for name in names)
            return sum((each.sum(axis=(0, 2)) for each in series), np.zeros(result.sizes["place"]))

        infections, hosts = (by_place(result.attrs[key].split()) for key in ("host_infections", "hosts"))
        return 1000 * infections / float(self.time[-1]) / (hosts / len(self.time))
