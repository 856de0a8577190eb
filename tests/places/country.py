"""Countries for the tests of places, and their mathematics in NumPy alone."""

import numpy as np
import tomli_w

import jaxseir as js

BIRTHS, ONSET, RECOVERY = 0.03, 365 / 8, 365 / 5
SEIR = {"birth_rate": BIRTHS, "latent_period": 1 / ONSET, "infectious_period": 1 / RECOVERY}


def loaded(folder, values, mixing, parameters=SEIR, model="seir", **sections):
    """Load a scenario whose places have these lists of `values`."""
    values = {path: np.asarray(column).tolist() for path, column in values.items()}
    places = {"names": [f"P{i}" for i in range(len(values["population"]))], "values": values, "mixing": mixing}
    keys = {"model": model, "parameters": parameters, "places": places} | sections
    (folder / "country.toml").write_text(tomli_w.dumps(keys))
    return js.load(folder / "country.toml")


def time_shares(weights, away):
    """The share of their time that the residents of each row spend in each column."""
    weights = np.array(weights, float) * (1 - np.eye(len(weights)))
    return (1 - away) * np.eye(len(weights)) + away * weights / weights.sum(axis=1, keepdims=True)


def gravity(people, latitude, longitude, away, power=2):
    a, b = np.radians(latitude), np.radians(longitude)
    cosine = np.outer(np.sin(a), np.sin(a)) + np.outer(np.cos(a), np.cos(a)) * np.cos(b[:, None] - b)
    return time_shares(people / (np.arccos(cosine.clip(-1, 1)) + np.eye(len(a))) ** power, away)


def r0(shares, people, beta, susceptible):
    """The spectral radius of the next generation matrix under constant rates."""
    contact = (shares * beta / (people @ shares)) @ shares.T
    matrix = (susceptible * people)[:, None] * contact * ONSET / (ONSET + BIRTHS) / (RECOVERY + BIRTHS)
    return np.abs(np.linalg.eigvals(matrix)).max()
