"""Write the example tables. They are synthetic: no row describes a real person."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

CLINICS = {"north": (120, 58), "south": (80, 66), "east": (100, 50)}
HOSPITALS = {"north": 400, "south": 300, "east": 250, "west": 250}


def clinic(rng: np.random.Generator, patients: int, mean_age: int) -> pd.DataFrame:
    age = rng.normal(mean_age, 12, patients).round()
    dose = rng.uniform(5, 40, patients).round(1)
    smoker = rng.random(patients) < 0.3
    log_odds = -3 + 0.05 * age - 0.03 * dose + 0.8 * smoker
    return pd.DataFrame(
        {
            "age": age.astype(int),
            "dose": dose,
            "smoker": np.where(smoker, "yes", "no"),
            "readmitted": rng.binomial(1, 1 / (1 + np.exp(-log_odds))),
            # Heavy tails, for the robust regression example.
            "pressure": (100 + 0.6 * age - 0.4 * dose + 4 * rng.standard_t(2, patients)).round(1),
        }
    )


def hospital(rng: np.random.Generator, patients: int) -> pd.DataFrame:
    """The old and the diabetic get a statin more often, which hides that it helps."""
    age = rng.normal(66, 12, patients).clip(30, 99).round()
    diabetes = rng.random(patients) < 0.3
    ldl = rng.normal(3.4, 0.7, patients).round(1)
    statin = rng.logistic(size=patients) < 0.04 * (age - 66) + 0.8 * diabetes + 0.6 * (ldl - 3.6)
    frailty = 0.05 * (age - 66) + 0.6 * diabetes - 0.5 * statin
    death, end = rng.exponential(2500 * np.exp(-frailty)), rng.uniform(700, 1500, patients)
    days = np.ceil(np.minimum(death, end))
    discharged = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(0, 730, patients), "D")
    symptoms = np.digitize(frailty + rng.logistic(size=patients), [-0.5, 1, 2.5])
    return pd.DataFrame(
        {
            "age": age.astype(int),
            "sex": rng.choice(["female", "male"], patients),
            "diabetes": np.where(diabetes, "yes", "no"),
            "ldl": np.where(rng.random(patients) < 0.05, np.nan, ldl),
            "statin": np.where(statin, "yes", "no"),
            "discharged": discharged,
            "last_seen": discharged + pd.to_timedelta(days, "D"),
            "died": 1 * (death <= end),
            "readmissions": rng.poisson(days / 600 * rng.gamma(2, np.exp(frailty / 2) / 2)),
            "breathless": np.array(["never", "on stairs", "on the flat", "at rest"])[symptoms],
        }
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "data"
    rng = np.random.default_rng(2024)
    for name, (patients, mean_age) in CLINICS.items():
        clinic(rng, patients, mean_age).to_csv(folder / f"synthetic_{name}.csv", index=False)
    if not sys.argv[1:]:
        for name, patients in HOSPITALS.items():
            hospital(rng, patients).to_csv(folder.parent / "cohort" / f"{name}.csv", index=False)
