"""The simulation behind `datasets.simulated_ratings_file`. `python -m tests.datasets.ratings` writes the file anew."""

import numpy as np
import pandas as pd
import pyreadstat

import mphsparse as mph

PATIENTS = 400
REFUSED = 9
ITEMS = ["q1", "q2", "q3", "q4", "q5"]
SEVERITY = {1: "none", 2: "mild", 3: "moderate", 4: "severe"}
FREQUENCY = {1: "never", 2: "sometimes", 3: "often", REFUSED: "refused"}


def simulate() -> pd.DataFrame:
    """The codes of the file. Each answer is a cut of the patient's normal severity plus noise."""
    rng = np.random.default_rng(1)
    severity = rng.standard_normal(PATIENTS)
    clinic = np.repeat([1, 2], PATIENTS // 2)

    def answers(loading: float, noise: float | np.ndarray, cuts: list[float], shift: float = 0.0) -> np.ndarray:
        return 1 + np.searchsorted(cuts, loading * severity + shift + noise * rng.standard_normal(PATIENTS))

    rater_noise = np.where(clinic == 1, 0.35, 0.65)
    columns = {"clinic": clinic}
    columns["nurse"] = answers(1, rater_noise, [-0.8, 0.1, 1.0], shift=0.2)
    columns["doctor"] = answers(1, rater_noise, [-0.8, 0.1, 1.0])
    for item, loading in zip(ITEMS, [1, 1, 1, 1, 0.2], strict=True):
        columns[item] = np.where(rng.random(PATIENTS) < 0.04, REFUSED, answers(loading, 0.8, [-0.5, 0.7]))
    return pd.DataFrame(columns, dtype=float)


if __name__ == "__main__":
    labels = {"clinic": {1: "north", 2: "south"}, "nurse": SEVERITY, "doctor": SEVERITY}
    pyreadstat.write_sav(
        simulate(),
        str(mph.datasets.simulated_ratings_file()),
        file_label="Simulated ratings, from mphsparse",
        row_compress=True,
        variable_value_labels=labels | dict.fromkeys(ITEMS, FREQUENCY),
        missing_ranges={item: [REFUSED] for item in ITEMS},
    )
