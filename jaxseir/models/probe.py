"""Questions about a model that are answered by evaluating its flows at generic values."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxseir.models.model import Model
from jaxseir.models.survey import generic_point, rates, survey

Names = tuple[str, ...]


class Probe:
    """Evaluates a model's flows at a generic point, with some compartments emptied or scaled."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        self.model, self.shape = model, shape
        self.flows, self.read, self.kinked, self.signed = survey(model, shape)
        self.y, self.p = generic_point(model, shape)

    def state(self, infected: Iterable[str]) -> dict[str, np.ndarray]:
        """Return the generic state, with nobody in the infected compartments other than those named."""
        emptied = set(self.model.infected) - set(infected)
        return {name: value * (name not in emptied) for name, value in self.y.items()}

    def running(self, infected: Iterable[str], *, imports: bool = False) -> set[str]:
        """Name the flows that run when only these infected compartments are occupied."""
        p = self.p | dict.fromkeys(self.model.import_parameters, np.asarray(1.0 * imports))
        return {name for name, rate in rates(self.model, self.state(infected), p).items() if np.any(rate != 0)}

    @functools.cached_property
    def infections(self) -> Names:
        """Name the flows that r0 counts, and any others by which the infected infect someone who was not."""
        infected = self.model.infected
        spreading = [
            name
            for name, flow in self.flows.items()
            if flow.infection is False and flow.target in infected and flow.source not in (None, *infected)
        ]
        spreading = list(self.running(infected).intersection(spreading)) if spreading else []
        return tuple(name for name, flow in self.flows.items() if self.model.is_infection(flow) or name in spreading)

    def infects(self, sources: Names, targets: Names) -> bool:
        """Return whether the infected among some compartments infect anyone in others by contact."""
        running = self.running(sources)
        return any(name in running and self.flows[name].source in targets for name in self.infections)

    def exposed(self, population: Sequence[str]) -> list[str]:
        """Name the uninfected compartments of a population whose members can be infected. A field is tried."""
        names = [name for name in population if name not in self.model.infected]
        flows = [name for name in self.infections if self.flows[name].target in population]
        sources = {self.flows[name].source for name in flows}
        if self.model.as_field is None:
            return [name for name in names if name in sources]
        alone = (rates(self.model, self.y | {k: 0 * self.y[k] for k in names if k != name}, self.p) for name in names)
        return [name for name, found in zip(names, alone, strict=True) if any(found[flow] > 0 for flow in flows)]

    def in_proportion(
        self, names: Sequence[str], *, infection: bool, by_group: bool = False, unaffected: Sequence[str] = ()
    ) -> bool:
        """Return whether scaling the named compartments scales their flows alike, and leaves those of `unaffected`."""
        y = self.state(self.model.infected if infection else ())
        before = rates(self.model, y, self.p)
        # Powers of two round nothing. The larger one would pass any capacity that is written as a plain number.
        for size in (2.0, 2.0**20):
            factor = size * 2.0 ** (np.arange(self.shape[0]) % 5) if by_group else size
            after = rates(self.model, y | {name: y[name] * factor for name in names}, self.p)
            for name, flow in self.flows.items():
                owner = flow.source or flow.target
                expected = before[name] * factor if owner in names else before[name]
                if owner in (*names, *unaffected) and not np.allclose(after[name], expected, rtol=1e-12, atol=0):
                    return False
        return True
