"""The cost of dense meshes in the compressed basis, against plane waves."""

from typing import Any

from benchmarks.bench import REDUCED, Bench

_ONE_Q: dict[str, Any] = REDUCED | {"eta": 10.0, "tolerance": 5e-3}


def dense(bench: Bench) -> None:
    bench.run("fe-8", **_ONE_Q, basis="compressed", k_mesh=(4, 4, 4))  # fill numba's cache
    # N lies on every mesh. N/2 misses the 30³ and 18³ that show the errors of 40³ and 24³, which costs new states.
    for name, q3, meshes in (("N", 0.5, (40,)), ("N/2", 0.25, (24, 40, 64))):
        plain = bench.run("fe-8", **_ONE_Q, q3=q3)
        each = plain.wall / 8**3
        print(
            f"{name}, plane waves, 8³: {plain.wall:.0f} s, {1e3 * each:.0f} ms per k-point, {plain.memory}", flush=True
        )
        for n in meshes:
            run = bench.run("fe-8", **_ONE_Q, q3=q3, basis="compressed", k_mesh=(n, n, n))
            cost = f"{1e3 * run.wall / n**3:.2f} ms per k-point, {each * n**3 / run.wall:.1f}x less"
            print(f"{name}, compressed, {n}³: {run.wall:.0f} s, {cost}, {run.memory}", flush=True)
