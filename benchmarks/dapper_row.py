"""Runs one row of against_dapper.py in DAPPER, and prints each run's error and seconds as JSON."""

import importlib
import json
import sys
import time

import dapper
import dapper.da_methods
import dapper.tools.progressbar


def main() -> None:
    setting, method, options, runs = json.loads(sys.argv[1])
    dapper.tools.progressbar.disable_progbar = True
    problem = importlib.import_module(f"dapper.mods.{setting}").HMM
    problem.tseq.Ko = 999  # DAPPER counts observations from zero.
    errors, seconds = [], []
    for run in range(runs):
        dapper.set_seed(run + 1)
        truth, measurements = problem.simulate()
        experiment = getattr(dapper.da_methods, method)(**options)
        start = time.perf_counter()
        experiment.assimilate(problem, truth, measurements, liveplots=False)
        experiment.stats.average_in_time()
        seconds.append(time.perf_counter() - start)
        errors.append(float(experiment.avrgs.err.rms.a.val))
    print(json.dumps({"errors": errors, "seconds": seconds}))


if __name__ == "__main__":
    main()
