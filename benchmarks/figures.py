"""One function per table of docs/performance.md."""

import numpy as np

from aiida_magnon.spectra import load
from benchmarks.bench import REDUCED, Bench

# The steps after which the magnon peak of turbo_magnon.x stops moving, though its χ has not converged by then. They
# were counted on `fe`, and for `fe-soc` on `fe-tiny`. Other cases are granted those of `fe`.
_PEER_STEPS = {"fe": 2250, "fe-soc": 2000}


def _against_peer(bench: Bench, case: str, steps: int, divisor: int = 1) -> None:
    """The two programs take turns, so that a drift of the machine's speed slows both."""
    granted, rounds = _PEER_STEPS.get(case, _PEER_STEPS["fe"]), []
    for _ in range(bench.repeats):
        chain, peer = bench.run(case, itermax=steps), bench.peer_step(case, 6, divisor)
        model = bench.run(case, **REDUCED)
        rounds.append((peer, chain.step, peer / chain.step, model.wall, model.cpu, peer * granted / model.wall))
    peer, step, faster, wall, cpu, sooner = np.median(rounds, axis=0)
    (_, _, least, _, _, latest), (_, _, most, _, _, soonest) = np.min(rounds, axis=0), np.max(rounds, axis=0)
    print(
        f"{case}: turbo_magnon.x {peer * 1e3:.0f} ms per step, granted {granted} steps\n"
        f"  step: {step * 1e3:.1f} ms, {faster:.1f}x ({least:.1f} to {most:.1f}), {chain.memory}\n"
        f"  spectrum: {model.report.points[0].steps} functions, {wall:.1f} s ({cpu:.1f} s of CPU), "
        f"{sooner:.0f}x ({latest:.0f} to {soonest:.0f}), {model.memory}",
        flush=True,
    )


def peer(bench: Bench) -> None:
    for case in _PEER_STEPS:
        _against_peer(bench, case, 60)


def metal(bench: Bench) -> None:
    _against_peer(bench, "fe-12", 20, divisor=4)


def parallel(bench: Bench) -> None:
    for case, itermax in (("fe", 1000), ("cri3", 30)):
        one, ranks, threads = (
            bench.run(case, ranks, threads=threads, itermax=itermax) for ranks, threads in ((1, 1), (2, 1), (1, 2))
        )
        for name, run in (("2 ranks", ranks), ("2 threads", threads)):
            print(
                f"{case}, {itermax} steps, {name}: {one.step / run.step:.2f}x per step, "
                f"{one.wall / run.wall:.2f}x in all, {run.memory}"
            )


def mesh(bench: Bench) -> None:
    for case in ("fe", "fe-729"):
        run = bench.run(case, use_symmetry=False, refine_density=False, itermax=40)
        print(f"{case}: {run.step * 1e3:.1f} ms per step, {run.wall:.1f} s in all, {run.memory}")


def production(bench: Bench) -> None:
    run = bench.run("fe-24", 2, **REDUCED)
    megabytes = sum(path.stat().st_size for path in run.outdir.rglob("*.h5")) / 1e6
    peak = max(load(run.outdir).peaks(), key=lambda peak: peak.weight)
    print(f"fe-24 on 2 ranks: {run.wall:.0f} s, {run.memory}, result {megabytes:.1f} MB, magnon {peak.energy:.1f} meV")


def large(bench: Bench) -> None:
    run = bench.run("box", itermax=10, refine_density=False)
    print(f"box: {run.step:.2f} s per step, {run.wall:.0f} s in all, {run.memory}")


def goldstone(bench: Bench) -> None:
    """χ⁺⁻ is one pole at q = 0, so its phase at ω = 0 gives the gap."""
    eta = 3.0
    for refine_density in (True, False):
        run = bench.run("fe", q1=0.0, q2=0.0, refine_density=refine_density, **REDUCED)
        chi = load(run.outdir).spectrum(np.zeros(1), eta).chi[0]
        print(f"fe, refine_density {refine_density}: gap {eta * abs(chi[0, 0] / chi[0, 1]):.1e} meV")
