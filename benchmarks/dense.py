"""The cost of dense meshes in the compressed basis, against plane waves."""

from typing import Any

from benchmarks.bench import REDUCED, Bench

_ONE_Q: dict[str, Any] = REDUCED | {"eta": 10.0, "tolerance": 5e-3}


def dense(bench: Bench) -> None:
    bench.run("fe-8", **_ONE_Q, basis="compressed", k_mesh=(4, 4, 4))  # fill numba's cache
    plain = bench.run("fe-8", **_ONE_Q)
    each = plain.wall / 8**3
    print(f"plane waves, 8³: {plain.wall:.0f} s, {1e3 * each:.0f} ms per k-point, {plain.memory}", flush=True)
    for n in (24, 40, 64):
        run = bench.run("fe-8", **_ONE_Q, basis="compressed", k_mesh=(n, n, n))
        cost = f"{1e3 * run.wall / n**3:.2f} ms per k-point, {each * n**3 / run.wall:.0f}x less"
        print(f"compressed, {n}³: {run.wall:.0f} s, {cost}, {run.memory}", flush=True)
