"""Speed and memory, as ratios within one run. Name some of `PARTS` to do only those.

Whole commands are timed in fresh processes on one core, with a warm cache of kernels.
"""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from scripts.benchmarks import against, commands, costs, hard, kernels, ranks

PARTS = {
    "headline": commands.headline,
    "release": against.release,
    "tasks": commands.tasks,
    "stacks": commands.stacks,
    "kkr": commands.kkr,
    "interfaces": commands.interfaces,
    "scaling": commands.scaling,
    "kernels": kernels.rates,
    "two": ranks.two_cores,
    "cluster": ranks.cluster,
    "costs": costs.predictions,
    "hard": hard.cases,
}


def main() -> None:
    for name in sys.argv[1:] or PARTS:
        print(f"\n{name}", flush=True)
        for quantity, value in PARTS[name]():
            print(f"  {quantity:<72} {value}", flush=True)


if __name__ == "__main__":
    main()
