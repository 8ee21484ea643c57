"""The cost of dense meshes in the compressed basis, against plane waves: `python -m benchmarks.dense [N...]`."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.bench import REDUCED, Bench

_ONE_Q = REDUCED | {"q1": 0.0, "q2": 0.0, "q3": 0.25, "q_units": "crystal", "ipol": 1, "eta": 10.0, "tolerance": 5e-3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("divisions", nargs="*", type=int, default=[24, 40, 64])
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()) / "magnon-benchmarks")
    arguments = parser.parse_args()
    bench = Bench(arguments.folder, None, 1)
    print("| basis | mesh | CPU time, s | ms per k-point | times less | memory |\n|---|---|---|---|---|---|")
    plain = bench.run("fe-8", **_ONE_Q)
    print(f"| plane waves | 8³ | {plain.cpu:.0f} | {1e3 * plain.cpu / 8**3:.0f} | | {plain.memory} |", flush=True)
    for n in arguments.divisions:
        run = bench.run("fe-8", **_ONE_Q, basis="compressed", k_mesh=(n, n, n))
        costs = f"{run.cpu:.0f} | {1e3 * run.cpu / n**3:.2f} | {plain.cpu / 8**3 / (run.cpu / n**3):.0f}"
        print(f"| compressed | {n}³ | {costs} | {run.memory} |", flush=True)


if __name__ == "__main__":
    main()
