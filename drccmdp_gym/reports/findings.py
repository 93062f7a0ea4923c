"""What a study shows, in a few sentences for each of its tests."""

import math

import numpy as np
import pandas as pd

from drccmdp_gym.evaluation.statistics import FAILED, HELD, UNCLEAR
from drccmdp_gym.experiments.study.cells import reaches_level
from drccmdp_gym.experiments.study.definition import NOMINAL
from drccmdp_gym.reports.conclusions import Entry, conclusions, in_words

RULE = (
    "A method's promise counts as held if it held on at least nine seeds in ten, and as failed if "
    "it clearly failed on more than one in ten. Promises and returns are means over seeds."
)
RELIABLE = 0.9
# With fewer, "nine seeds in ten" cannot be counted.
_MIN_SEEDS = 10


def label_of(name: str, setting: str) -> str:
    return f"{name} ({setting})" if setting else name


def data_of(n_samples: int | None) -> str:
    return "true moments" if n_samples is None or pd.isna(n_samples) else f"{n_samples} samples"


def share_kept(rows: pd.DataFrame) -> tuple[float, float, float]:
    """The share of draws that nine seeds in ten kept, and the same for each end of their intervals.

    ``rows`` are one method's results at one ε, on one test. Its verdict and its point in the
    figure are both taken from this.
    """
    shares = rows[["satisfaction", "satisfaction_low", "satisfaction_high"]].to_numpy(np.float64)
    share, low, high = np.sort(shares, axis=0)[-math.ceil(RELIABLE * len(rows))]
    return share, low, high


def verdict_over_seeds(rows: pd.DataFrame) -> str:
    """The verdict by ``RULE``, for the same rows."""
    (share, _, high), epsilon = share_kept(rows), rows["epsilon"].iloc[0]
    return HELD if reaches_level(share, epsilon) else FAILED if high < 1 - epsilon else UNCLEAR


def too_few_seeds(results: pd.DataFrame) -> list[str]:
    """A sentence for each number of finished seeds in these rows that is too few for a verdict."""
    finished = results[results["status"] != "failed"]
    groups = finished.groupby(["method", "setting", "n_samples", "epsilon", "test"], dropna=False)
    counts = groups.size().groupby(["method", "setting"]).min()
    sentences = []
    for n_seeds, methods in counts[counts < _MIN_SEEDS].groupby(counts):
        seeds = "one seed, which gives no interval" if n_seeds == 1 else f"{n_seeds} seeds"
        if len(methods) < len(counts):
            seeds += f", for {in_words([label_of(*key) for key in methods.index])}"
        sentences.append(f"Too few seeds for a verdict, which needs {_MIN_SEEDS}: only {seeds}.")
    return sentences


def findings(results: pd.DataFrame, epsilon: float, n_samples: int | None) -> list[tuple[str, str]]:
    """A heading and a paragraph for each test."""
    rows = results[(results["status"] != "failed") & (results["epsilon"] == epsilon)]
    if n_samples is not None:
        rows = rows[rows["n_samples"] == n_samples]
    found = []
    for test, tested in rows.groupby("test", sort=False):
        entries = [
            Entry(
                label_of(*key), own["promise"].mean(), own["mean"].mean(), verdict_over_seeds(own)
            )
            for key, own in tested.groupby(["method", "setting"], sort=False)
        ]
        heading = "On the training distribution" if test == NOMINAL else f"In the test {test}"
        found.append((heading, " ".join(too_few_seeds(tested) + conclusions(entries, epsilon))))
    return found
