"""The time and memory of a slice and of a powder map, from a 4×4×4 q-mesh of antiferromagnetic hydrogen."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from aiida_magnon import spectra
from benchmarks.bench import Bench

_WEDGE = [(a / 4, b / 4, c / 4) for a in range(3) for b in range(a + 1) for c in range(b + 1)]
VIEWS = ("slice", "slice, all domains and a resolution", "powder")


def measure(outdir: Path, name: str) -> str:
    """From the files to the intensities."""
    wall, processor = time.perf_counter(), time.process_time()
    model = spectra.interpolate(spectra.load_all(outdir))
    if name == "powder":
        energies = np.linspace(0, min(1.2 * model.bandwidth, model.omega_max), 300)
        shape = model.powder(np.linspace(0.05, 5, 100), energies, model.bandwidth / 100).shape
    else:
        experiment, steps = spectra.Experiment(model), np.linspace(-2, 2, 200)
        if name != "slice":
            experiment = spectra.Experiment(model, domains=True, energy_resolution=model.bandwidth / 20)
        shape = experiment.slice(0.7 * model.bandwidth, [1, 0, 0], [0, 1, 0], steps, steps).intensity.shape
    seconds = f"{time.perf_counter() - wall:.1f} s ({time.process_time() - processor:.1f} s of CPU)"
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{name}, {shape[0]} × {shape[1]}: {seconds}, {memory:.0f} MB"


def views(bench: Bench) -> None:
    outdir = bench.run("h-afm", ranks=2, solver="reduced", omega_max=200.0, q_list=_WEDGE).outdir
    for name in VIEWS:  # each in a process of its own, which starts with nothing loaded
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
            print(child.submit(measure, outdir, name).result(), flush=True)
