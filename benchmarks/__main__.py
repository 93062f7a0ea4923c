"""Run the speed benchmarks, or those named: python -m benchmarks [NAME ...]."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from benchmarks import (
    cone,
    constraints,
    features,
    horizons,
    large_log,
    main_job,
    simulation,
    sweep,
    time_limits,
    wasserstein,
)
from benchmarks.harness import collect

BENCHMARKS = {
    "compare": main_job.comparing,
    "training": main_job.training,
    "evaluate": main_job.evaluating,
    "wasserstein": wasserstein.papers_size,
    "wasserstein-larger": wasserstein.larger,
    "wasserstein-10000": wasserstein.ten_thousand_states,
    "wasserstein-ordinary": wasserstein.ordinary_instances,
    "wasserstein-no-limit": wasserstein.without_a_limit,
    "wasserstein-hard": wasserstein.hard_instances,
    "cone-small": cone.small,
    "cone-full-rank": cone.full_rank,
    "cone-largest": cone.largest,
    "cone-million": cone.million,
    "random-mdps": cone.random_mdps,
    "cone-factors": cone.strong_factors,
    "cone-sweep": cone.sweep,
    "nonnegative": cone.nonnegative,
    "features-million": features.million_moments,
    "features-cvar": features.million_cvar,
    "features-wasserstein": features.wasserstein,
    "horizons": horizons.toy_text,
    "horizons-random": horizons.randomising,
    "horizons-long": horizons.long_horizons,
    "icu-sepsis": horizons.icu_sepsis,
    "constraints-lake": constraints.lake,
    "constraints-large": constraints.large,
    "constraints-hard": sweep.hard_rows,
    "constraints-slack": sweep.slack_constraints,
    "sweep": sweep.sweep,
    "log-sparse": large_log.few_successors,
    "log-dense": large_log.many_successors,
    "log-file": large_log.from_a_file,
    "time-limits": time_limits.overruns,
    "time-limits-constraints": time_limits.with_constraints,
    "stepping": simulation.stepping,
    "rollouts": simulation.rollouts,
    "import": simulation.importing,
    "reading": simulation.reading,
    "study-jobs": simulation.study_jobs,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    print("| work | ours | peer | result | target | met |\n|---|--:|--:|---|---|---|")
    for name in names:
        # A fresh process gives each benchmark its own peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            for *cells, met in process.submit(collect, BENCHMARKS[name]).result():
                print("|", " | ".join([*cells, "yes" if met else "**no**"]), "|", flush=True)


if __name__ == "__main__":
    main()
