"""What `iec check` predicts of every shipped deck, against a run of it with no potentials in the cache."""

import iec
from iec.deck.examples import example
from iec.runner.cost import estimate
from scripts.benchmarks.timing import Lines, cold_and_warm, run


def predictions() -> Lines:
    cold_and_warm()
    run("magnons_ni", repeats=1)  # which compiles the radial solver
    ratios = []
    for path in sorted(example("demo").parent.glob("*.toml")):
        seconds, megabytes = estimate(iec.load_deck(path))
        cost = run(path.stem, repeats=1, potentials=False)
        ratios.append((seconds / cost.seconds, megabytes / cost.megabytes))
        yield path.name, f"{seconds:.0f} s for {cost.seconds:.1f}; {megabytes:.0f} MB for {cost.megabytes:.0f}"
    for name, values in zip(("time", "memory"), zip(*ratios, strict=True), strict=True):
        yield f"Predicted over true {name} (target: 1/3 to 3)", f"{min(values):.2f} to {max(values):.2f}"
