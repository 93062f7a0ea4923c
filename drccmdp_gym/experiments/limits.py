"""The largest sizes that a comparison or a study takes. Larger ones are refused before any work."""

import os

import gymnasium as gym

from drccmdp_gym.rollout.model import model_of
from planners.validation import checks

MAX_SEEDS = 10_000
#: Methods, counting each combination of the options that are given as lists.
MAX_METHODS = 500
#: Rows of the summary, each of which is drawn in a figure; and rows of the results.
MAX_SUMMARY_ROWS, MAX_RESULT_ROWS = 10_000, 1_000_000
# The training samples are one array. This many numbers take 2 GB.
_MAX_SAMPLE_ENTRIES = 250_000_000
# Each process takes a few hundred MB. A machine with more cores may have one for each.
_MAX_JOBS = 60


def checked_jobs(jobs: object) -> int:
    return checks.count("jobs", jobs, maximum=max(_MAX_JOBS, os.cpu_count() or 1))


def checked_n_samples(n_samples: object, env: gym.Env, minimum: int = 1) -> int:
    """The size of a training set, whose limit is lower the longer the reward vector is."""
    maximum = _MAX_SAMPLE_ENTRIES // model_of(env).space.size
    return checks.count("n_samples", n_samples, minimum, maximum)
