"""The dimensions `place` and `group` of a result. The engine lays both along one axis, which it calls the groups."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxseir.models.places import Places
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import in_place
from jaxseir.summaries import Summary
from jaxseir.system.labels import grouped_outputs

if TYPE_CHECKING:
    import xarray


class Labels(NamedTuple):
    """A scenario's `places` and `groups`, and the outputs that are one number `for_a_place` that has groups."""

    places: Places | None
    groups: tuple[str, ...]
    for_a_place: tuple[str, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario) -> "Labels":
        if (placed := scenario.model.placed) is None:
            return cls(None, scenario.groups)
        outputs = scenario.model.outputs if scenario.groups else ()
        by_group = grouped_outputs(in_place(scenario, 0)) if outputs else ()
        return cls(placed.places, scenario.groups, tuple(name for name in outputs if name not in by_group))

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that take the place of the engine's groups."""
        return {dim: len(labels) for dim, labels in (("place", self.places), ("group", self.groups)) if labels}

    def of_result(self, result: "xarray.Dataset") -> "xarray.Dataset":
        """Split and label the engine's groups, in each variable that has no dimension `place` yet."""
        if self.places is None:
            return result.assign_coords(group=list(self.groups)) if self.groups else result
        flat = {
            name: each for name, each in result.data_vars.items() if "group" in each.dims and "place" not in each.dims
        }
        split, order = {}, list(result.data_vars)
        for name, each in flat.items():
            at = each.dims.index("group")
            values = each.values.reshape(*each.shape[:at], *self.sizes.values(), *each.shape[at + 1 :])
            dims = [*each.dims[:at], *self.sizes, *each.dims[at + 1 :]]
            if name in self.for_a_place:
                values, dims = values.sum(axis=at + 1), [dim for dim in dims if dim != "group"]
            split[name] = dims, values, each.attrs
        coordinates: dict[str, object] = {"place": np.array(self.places.names, object)}
        coordinates |= {"group": list(self.groups)} if self.groups else {}
        if self.places.coordinates is not None:
            for name, degrees in zip(("latitude", "longitude"), self.places.coordinates.T, strict=True):
                coordinates[name] = "place", degrees, {"units": "degrees"}
        whole = result.drop_vars(flat).assign(split).assign_coords(coordinates)
        whole = whole[order].assign_coords(whole.coords)
        return whole.assign_attrs(outlines=self.places.outlines) if self.places.outlines else whole


def labelled(result: "xarray.Dataset", scenario: Scenario) -> "xarray.Dataset":
    """Give a result the dimensions and the labels of a scenario's places and groups."""
    return Labels.of(scenario).of_result(result)


def as_groups(result: "xarray.Dataset") -> "xarray.Dataset":
    """Lay a result's places and groups along the engine's one axis again."""
    if "place" not in result.dims:
        return result
    result = result.drop_vars(["place", "group", "latitude", "longitude"], errors="ignore")
    if "group" not in result.dims:
        return result.rename_dims(place="group")
    both = [name for name, each in result.data_vars.items() if {"place", "group"} <= set(each.dims)]
    rest = result.drop_dims(["place", "group"])
    return rest.assign(result[both].stack(row=("place", "group"), create_index=False).rename_dims(row="group"))


def figures_by_place(result: "xarray.Dataset") -> list[str]:
    """Name the variables that are one number for each place. The first is the one to rank and to map."""
    return [
        str(name)
        for name, each in result.data_vars.items()
        if each.dims == ("place",) and not str(name).endswith("_error")
    ]


def ranked(result: "xarray.Dataset") -> Summary | None:
    """Return those numbers with the places in falling order of the first, and what each means."""
    if not (names := figures_by_place(result)):
        return None
    order = np.argsort(-np.nan_to_num(result[names[0]].values.astype(float), nan=-np.inf), kind="stable")
    return {
        "place": result["place"].values[order].tolist(),
        "values": {name: result[name].values[order].tolist() for name in names},
        "meanings": {name: result[name].attrs.get("long_name", name) for name in names},
    }


def per_place(values: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Add up the groups of each place, which lie along a last axis."""
    return np.reshape(values, (*np.shape(values)[:-1], len(scenario.places), -1)).sum(axis=-1)
