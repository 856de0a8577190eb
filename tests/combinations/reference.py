"""One epidemic with every feature, solved without jaxseir: SEIRS by place and age, in fixed steps of RK4.

Every jump lies on the grid of steps, and so does the delay. The infections in the middle of a step, which a later step
reads, are those of the cubic through its two ends.
"""

from dataclasses import dataclass, replace

import numpy as np

STEPS = 400
LATENT, INFECTIOUS, BIRTHS, SEASON = 0.025, 0.05, 0.04, 0.1
AGES, AGEING = [0, 5, 20], np.array([1 / 5, 1 / 15, 0])
CONTACTS = np.array([[2.0, 1.0, 0.5], [1.0, 2.5, 0.7], [0.5, 0.7, 1.0]])
#: The shares of the ages that births and ageing keep as they are.
PYRAMID = np.cumprod(np.append(BIRTHS, AGEING[:-1]) / (BIRTHS + AGEING))
PLACES, SIZES, RATE_FACTORS = ["North", "South"], np.array([3e6, 1e6]), np.array([1.0, 0.25])
TIME_SPENT = np.array([[0.9, 0.1], [0.3, 0.7]])
SHARES = {"S": 0.35, "E": 0.0, "I": 0.02, "R": 0.63}
PULSE, CAMPAIGN = {"at": 0.25, "fraction": 0.15}, {"first": 0.6, "every": 1, "coverage": 0.3, "efficacy": 0.9}
WANING = {0.0: 1.6, 0.5: 0.7, 1.25: 1.2, 30.0: 1.2}
#: The years after which a run has forgotten its start, to about 1e-7.
SETTLED = 16


@dataclass(frozen=True)
class Epidemic:
    """A state is (compartment, place, age). `vaccination` takes the place of the usual rates from the time `since`."""

    features: tuple[str, ...]
    has_delay: bool
    beta: float = 60.0
    vaccination: object = None
    since: float = 0.0

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def people(self):
        sizes = SIZES if "places" in self.features else SIZES[:1]
        return sizes[:, None] * (PYRAMID if "ages" in self.features else 1)

    def rate(self, t):
        if self.vaccination is None or t < self.since:
            return 0.2 * RATE_FACTORS[: len(self.people), None]
        return np.broadcast_to(np.ravel(self.vaccination), self.people.size).reshape(self.people.shape)

    def infections(self, t, y):
        spent = TIME_SPENT if "places" in self.features else np.ones((1, 1))
        contacts = CONTACTS if "ages" in self.features else np.ones((1, 1))
        present = spent.T @ y
        force = present[2] @ contacts.T / present.sum(axis=(0, 2))[:, None]
        return self.beta * (1 + SEASON * np.cos(2 * np.pi * t)) * (spent @ force) * y[0]

    def slope(self, t, y, waning, delayed, rate):
        S, E, I, R = y
        new, onset = self.infections(t, y), delayed * np.exp(-BIRTHS * LATENT) if self.has_delay else E / LATENT
        immunised, recovery = rate * S - waning * R, I / INFECTIOUS
        change = np.array([-new - immunised, new - onset, onset - recovery, recovery + immunised]) - BIRTHS * y
        change[0, :, 0] += BIRTHS * y.sum(axis=(0, 2))
        if "ages" in self.features:
            older = AGEING * y
            older[1] *= not self.has_delay
            change += np.roll(older, 1, axis=2) - older
        return change, new

    def vaccinated(self, t, y):
        share = np.zeros(self.people.shape)
        if "pulses" in self.features and abs(t % 1 - PULSE["at"]) < 1e-9:
            share[:] = PULSE["fraction"]
        if "campaigns" in self.features and abs(t % 1 - CAMPAIGN["first"]) < 1e-9:
            share[0, :2] = CAMPAIGN["coverage"] * CAMPAIGN["efficacy"]
        return y + np.array([-1, 0, 0, 1])[:, None, None] * share * y[0]

    def effort(self, t):
        """Return the rate of vaccination over all people, with each yearly round as the rate that reaches as many."""
        rates = self.rate(t) - np.log1p(-PULSE["fraction"]) * ("pulses" in self.features) + 0 * self.people
        rates[0, :2] -= np.log1p(-CAMPAIGN["coverage"]) * ("campaigns" in self.features)
        return np.average(rates, weights=self.people)

    def run(self, years, infected=1.0):
        """Return the state at the start and after each step, and the infections so far by place and age."""
        y, h, lag = np.multiply.outer(list(SHARES.values()), self.people), 1 / STEPS, LATENT * STEPS
        y[3] += y[2] * (1 - infected)
        y[2] *= infected
        # Before the start, S and I had their initial values.
        past = [[self.infections((i + u) * h, y) for u in (0, 0.5, 1)] for i in range(-round(lag), 0)]
        if self.has_delay:
            survival = np.exp(BIRTHS * h * (np.arange(-lag, 0)[:, None] + [0, 0.5, 1]))
            y[1] = np.einsum("su,u,su...", survival, [h / 6, 4 * h / 6, h / 6], np.array(past))
            y[3] -= y[1]
        states, totals = [y], [0 * y[0]]
        for i in range(round(years * STEPS)):
            t, (early, middle, late) = i * h, past[i]
            since = max(time for time in WANING if time < t + h / 2) if "tables" in self.features else 30.0
            y, rate = self.vaccinated(t, y), self.rate(t + h / 2)
            a, new_a = self.slope(t, y, WANING[since], early, rate)
            b, new_b = self.slope(t + h / 2, y + h / 2 * a, WANING[since], middle, rate)
            c, new_c = self.slope(t + h / 2, y + h / 2 * b, WANING[since], middle, rate)
            d, new_d = self.slope(t + h, y + h * c, WANING[since], late, rate)
            end = y + h / 6 * (a + 2 * b + 2 * c + d)
            if self.has_delay:
                last, new_end = self.slope(t + h, end, WANING[since], late, rate)
                past.append([new_a, self.infections(t + h / 2, (y + end) / 2 + h / 8 * (a - last)), new_end])
            else:
                past.append(past[0])
            states.append(y := end)
            totals.append(totals[-1] + h / 6 * (new_a + 2 * new_b + 2 * new_c + new_d))
        return np.array(states), np.array(totals)

    def state(self, years):
        return self.run(years)[0][-1]

    def cases(self, times):
        """Return the infections in the whole country between each time and the next."""
        return np.diff(self.run(times[-1])[1].sum(axis=(1, 2))[np.round(np.array(times) * STEPS).astype(int)])

    def growth(self, divisor):
        """Return the logarithm of the factor by which a few cases grow in a year, if beta is divided by this."""
        infectious = self.but(beta=self.beta / divisor).run(SETTLED, infected=1e-30)[0][:, 2].sum(axis=(1, 2))
        return np.log(infectious[-1] / infectious[-1 - STEPS])
