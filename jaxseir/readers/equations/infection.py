"""What a file's equations say about infection, which neither format marks.

Each rate of change is split into terms, and the terms are tried with some variables all but empty. A susceptible
variable has a loss that needs both itself and someone else. A new infection is a gain that needs someone uninfected.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxseir.models.formulas import ONE, ZERO, Formula, named, rewritten, substituted, total
from jaxseir.readers.equations.algebra import Trial, factors, linear, multiplied, summands
from jaxseir.readers.equations.description import OWN_TIME, Description, Placed, unused

#: The factor on a variable that is all but empty, and the share of its size below which a term has then vanished.
_EMPTY, _VANISHED = 1e-60, 1e-20
_SAMPLES = 24


class Terms:
    """The terms of the rates of change, tried at some times within this `span` and at states near the initial one."""

    def __init__(self, found: Description, initial: dict[str, float], span: float) -> None:
        self.names, self.trial, self.initial = list(found.rates), Trial(found.parameters), initial
        random = np.random.default_rng(0)
        few = 1e-3 * min((abs(value) for value in initial.values() if value), default=1.0)
        self.state = {name: (abs(initial[name]) or few) * random.uniform(0.5, 1, (_SAMPLES, 1)) for name in self.names}
        self.time = found.first_time + span * random.uniform(0, 1, (_SAMPLES, 1)) ** 3
        pairs = [(name, term) for name, rate in found.rates.items() for term in self._split(rate.formula, name)]
        self.owners, self.terms = np.array([name for name, _ in pairs], str), [term for _, term in pairs]
        self.usual = self.values(self.terms)
        self.gains, self.losses = ((sign * self.usual[..., 1] > 0).any(axis=1) for sign in (1, -1))

    def _split(self, rate: Formula, own: str) -> Iterator[Formula]:
        """Multiply out constant factors, and a variable's own growth rate if that includes a constant loss."""
        stack, variables = list(summands(rate))[::-1], set(self.names)
        while stack:
            parts = list(factors(term := stack.pop()))
            moving = [part for part in parts if part[0].names & variables]
            sums = [part for part in moving if part[0].operation in ("add", "sub") and not part[1]]
            if len(sums) == 1 and [part for part in moving if part != sums[0]] in ([], [(named(own), False)]):
                rest = multiplied(part for part in parts if part != sums[0])
                inner = list(summands(sums[0][0]))
                constant = self.values([rest * each for each in inner if not each.names & variables])
                if len(moving) == 1:
                    stack += [rest * each for each in reversed(inner)]
                    continue
                if (constant[..., 1] < 0).any():
                    yield from (rest * each for each in inner)
                    continue
            yield term

    def values(
        self, formulas: Sequence[Formula], empty: Collection[str] = (), **parameters: float
    ) -> Float[np.ndarray, "formula sample 2"]:
        state = {name: value * (_EMPTY if name in empty else 1) for name, value in self.state.items()}
        return self.trial.each(formulas, state | {OWN_TIME: self.time} | parameters)

    def vanish(self, formulas: Sequence[Formula], empty: Collection[str]) -> Bool[np.ndarray, "formula 2"]:
        """Mark the formulas that stop when some variables are empty, at the file's parameters and at any."""
        return (np.abs(self.values(formulas, empty)) <= _VANISHED * np.abs(self.values(formulas))).all(axis=1)

    def _own(self, name: str, among: Bool[np.ndarray, " term"]) -> list[Formula]:
        return [self.terms[i] for i in np.flatnonzero(among & (self.owners == name))]

    def _is_moved(self, gain: int, losses: Bool[np.ndarray, " term"]) -> bool:
        """Return whether what a term gains is what one of some others loses."""
        return bool(np.isclose(-self.usual[losses, :, 1], self.usual[gain, :, 1], 1e-12, 0).all(axis=1).any())

    @cached_property
    def susceptibles(self) -> list[str]:
        """The variables that are emptied by contact, and not filled by it."""
        by_contact = np.zeros_like(self.losses)
        for name in self.names:
            others = set(self.names) - {name}
            own = [i for i in np.flatnonzero(self.losses & (self.owners == name)) if self.terms[i].names & others]
            if losses := [self.terms[i] for i in own]:
                by_contact[own] = (self.vanish(losses, {name}) & self.vanish(losses, others))[:, 1]
        filled = {self.owners[i] for i in np.flatnonzero(self.gains) if self._is_moved(int(i), by_contact)}
        emptied = set(self.owners[by_contact]) - filled
        return [name for name in self.names if self.initial[name] >= 0 and name in emptied]

    @cached_property
    def signed(self) -> list[str]:
        """The variables that begin below 0 or can fall below it, with those that they can take there."""
        found = {name for name, value in self.initial.items() if value < 0}
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.names), _SAMPLES, 1))
        rates = {name: total(self._own(name, np.ones_like(self.gains))) for name in self.names}
        waiting = set(self.names) - found - set(self.susceptibles)
        while waiting:
            state = {n: v * (sign if n in found else 1) for (n, v), sign in zip(self.state.items(), signs, strict=True)}
            at_zero = [substituted(rates[name], {name: ZERO}) for name in sorted(waiting)]
            falls = (self.trial.each(at_zero, state | {OWN_TIME: self.time})[..., 0] < 0).any(axis=1)
            found |= (new := {name for name, does in zip(sorted(waiting), falls, strict=True) if does})
            waiting = {name for name in rates.keys() - found - set(self.susceptibles) if rates[name].names & new}
        return [name for name in self.names if name in found]

    def guess_infected(self) -> tuple[list[str], list[str]]:
        """Name the variables through which infection passes from one generation to the next, if there are any.

        Then name those that contact fills too, but that infect nobody. They may be infected, or merely quarantined.
        """
        empty = set(self.names) - {*self.susceptibles, *self.signed}
        while filled := empty & set(self.owners[~self.vanish(self.terms, empty)[:, 0]]):
            empty -= filled
        if not self.susceptibles or self.signed or not empty:
            return [], []
        is_new = self.gains & self.vanish(self.terms, self.susceptibles)[:, 1]
        is_new &= [not term.names.isdisjoint(empty) for term in self.terms]
        names = [name for name in self.names if name in empty]
        feeds = np.zeros((len(names), len(names)), bool)
        for i, name in enumerate(names):
            reading = [j for j in np.flatnonzero(self.gains) if name in self.terms[j].names]
            runs = ~self.vanish([self.terms[j] for j in reading], empty - {name})[:, 0]
            feeds[i] = np.isin(names, self.owners[reading][runs])
        for _ in range(len(names).bit_length()):
            feeds |= (1.0 * feeds @ feeds) > 0
        entries = np.isin(names, self.owners[is_new])
        chosen = feeds[entries].any(axis=0) & feeds[:, entries & feeds.diagonal()].any(axis=1)
        is_read = np.array([any(name in term.names for term in self.terms) for name in names])
        return np.array(names)[chosen].tolist(), np.array(names)[entries & is_read & ~chosen].tolist()

    def new_infections(self, infected: Collection[str]) -> dict[str, Formula]:
        """Return the gains of each infected variable that need someone uninfected, and that no infected one loses."""
        uninfected, is_infected = set(self.names) - set(infected), np.isin(self.owners, list(infected))
        is_new = self.gains & is_infected & self.vanish(self.terms, uninfected)[:, 1]
        for i in np.flatnonzero(is_new):
            is_new[i] = not self._is_moved(int(i), self.losses & is_infected)
        for i in np.flatnonzero(is_infected & ~self.gains & ~self.losses):  # It acts at none of the times tried.
            is_new[i] = substituted(self.terms[i], dict.fromkeys(uninfected, ZERO)) is ZERO
        return {name: total(own) for name in self.names if (own := self._own(name, is_new))}

    def left_out(self, infected: Collection[str]) -> list[str]:
        """Name the variables through which infection comes to the `infected`, but that are not among them."""
        others = [name for name in self.guess_infected()[0] if name not in infected]
        own = [self.terms[i] for i in np.flatnonzero(self.gains & np.isin(self.owners, list(infected)))]
        needs_them = (self.vanish(own, [*infected, *others]) & ~self.vanish(own, infected))[:, 0]
        return [name for name in others if any(name in own[i].names for i in np.flatnonzero(needs_them))]

    def imports(self, infected: Collection[str]) -> list[str]:
        """Name the parameters that bring infection in: without each a term stops that runs when nobody is infected."""
        own = [term for term, owner in zip(self.terms, self.owners, strict=True) if owner in infected]
        found = []
        for term in (term for term, stops in zip(own, self.vanish(own, infected)[:, 1], strict=True) if not stops):
            nobody = substituted(term, dict.fromkeys(infected, ZERO))
            causes = [n for n in self.trial.values if n in nobody.names and substituted(nobody, {n: ZERO}) is ZERO]
            others = [each for each in self.terms if each.names & set(infected) and each is not term]
            # The contact rate stops an imported force of infection too, but it would stop all other infection with it.
            found += [n for n in causes if all(substituted(each, {n: ZERO}) is not ZERO for each in others)][:1]
        return found


def add_susceptibles(found: Description, infected: Collection[str]) -> None:
    """Give an equation of their own to susceptibles that a file writes as the rest of a total, such as 1-e-i-r."""
    rests: dict[Formula, list[str]] = {}
    for name in infected:
        for term in summands(found.rates[name].formula):
            for factor in (factor for factor, divides in factors(term) if not divides):
                form = linear(factor, {OWN_TIME, *found.rates})
                is_rest = form.pop(ONE, None) and all(size is -ONE for size in form.values())
                if is_rest and named(name) in form and all(key.value in found.rates for key in form):
                    rests[factor] = [key.value for key in form]
    names: dict[Formula, Formula] = {}
    for rest, members in rests.items():
        name = "susceptible" if len(rests) == 1 else f"susceptible_{members[0]}"
        name = unused(name, found.rates, found.parameters, found.outputs)
        found.initial[name], names[rest] = rest, named(name)
        found.rates[name] = Placed(-total(found.rates[each].formula for each in members), found.rates[members[0]].place)
    found.rewrite(lambda formula: rewritten([formula], lambda part: names.get(part, part))[0])
