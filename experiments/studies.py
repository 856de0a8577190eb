"""What the studies' scripts share: their command line, the presets, critical values and the table of claims."""

import argparse
import csv
from pathlib import Path

from scipy.optimize import brentq

import jaxseir as js

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
DISEASES = ("measles", "chickenpox", "mumps", "rubella")


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--out", type=Path, default=Path("results", name), metavar="DIR", help="folder for the results")
    made.add_argument("--quick", action="store_true", help="a coarse run, to check that everything works")
    return made


def preset(disease: str) -> dict[str, float]:
    """The values in which the diseases differ."""
    scenario = js.Scenario(js.models.seir, disease=disease, initial={"S": 1, "I": 1})
    return {path: float(scenario.get(path)) for path in ("beta", "latent_period", "infectious_period")}


def critical(scenario: js.Scenario, path: str, high: float, measure: str = "r0") -> float:
    """The value below `high` at which `measure` is 1. Unlike `js.critical`, it takes r0_mean and r0_inf too."""

    def excess(value: float) -> float:
        return 1 - 1 / float(getattr(js.thresholds(scenario.set({path: value})), measure))

    return brentq(excess, 0, high, xtol=1e-8)


class Claims:
    """One row for each claim and case: the number that decides it, the rule, and the verdict."""

    def __init__(self, out: Path) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self.path = out / "claims.csv"
        self.rows: list[tuple[str, str, str, float, str, str]] = []

    def add(self, claim: str, case: str, quantity: str, value: float, rule: str, holds: bool) -> None:
        """A value that is NaN was not computed, and so decides nothing."""
        verdict = "undecided" if value != value else "holds" if holds else "fails"
        self.rows.append((claim, case, quantity, float(value), rule, verdict))
        print(f"{verdict:9} {claim} [{case}]: {quantity} = {value:.5g} (holds if {rule})", flush=True)

    def near(self, claim: str, case: str, quantity: str, value: float, target: float, margin: float) -> None:
        self.add(claim, case, quantity, value, f"within {margin:g} of {target:.3g}", abs(value - target) <= margin)

    def save(self) -> None:
        with self.path.open("w", newline="") as file:
            csv.writer(file).writerows([("claim", "case", "quantity", "value", "holds_if", "verdict"), *self.rows])
        print(f"The table and figures are in {self.path.parent}")
