"""How the folder `engine` was made: `python write_engine_files.py FOLDER`, with commit 47f63ba on PYTHONPATH.

Never run it with later code: the files stand for what users have stored.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from aiida_magnon.spectra import load, write_hdf5
from tests.groundstates import lay_out

HYDROGEN, IRON = "q1 = 0.2, q2 = 0.1, q3 = 0.0, ipol = 1", "q1 = 0.2, q2 = 0.2, q3 = 0.0, ipol = 2"
REDUCED = "solver = 'reduced', omega_max = 600, eta = 5"
STOP, NO_CHECKPOINT = "max_seconds = 0.001", "disk_io = 'none'"
RUNS = {  # the ground state, &lr_input, &lr_control
    "lanczos-finished": ("h-afm", NO_CHECKPOINT, f"{HYDROGEN}, itermax = 60"),
    "reduced-finished": ("h-afm", "", f"{HYDROGEN}, {REDUCED}"),
    "lanczos-unfinished": ("h-afm", "", f"{HYDROGEN}, itermax = 21"),
    "non-hermitian-unfinished": ("h-afm", "", f"{HYDROGEN}, itermax = 21, pseudo_hermitian = .false."),
    "reduced-unfinished": ("h-afm", STOP, f"{HYDROGEN}, {REDUCED}"),
    "boundary-reduced-unfinished": ("h-afm", STOP, f"q1 = 0.5, q2 = 0.0, q3 = 0.0, ipol = 1, {REDUCED}"),
    "metal-lanczos-unfinished": ("fe-tiny", "", f"{IRON}, itermax = 21"),
    "metal-reduced-unfinished": ("fe-tiny", STOP, f"{IRON}, solver = 'reduced', omega_max = 801, eta = 10"),
    "narrow-reduced-unfinished": ("fe-tiny", STOP, f"{IRON}, solver = 'reduced', omega_max = 250, eta = 10"),
}
ENGINE = "import sys; from aiida_magnon.engine.main import main; sys.exit(main())"

target = Path(sys.argv[1])
for name, (case, general, control) in RUNS.items():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        save = lay_out(case, folder)
        (folder / "magnon.in").write_text(f"&lr_input\n outdir = 'out'\n {general}\n/\n&lr_control\n {control}\n/\n")
        subprocess.run([sys.executable, "-c", ENGINE, "-in", "magnon.in"], cwd=folder, check=True)
        shutil.rmtree(save)
        unneeded = ["*.checkpoint"] if name.endswith("-finished") else []
        shutil.copytree(folder, target / name, ignore=shutil.ignore_patterns(*unneeded))
spectra = [load(target / f"{s}-finished/out").spectrum(np.arange(0, 601, 20), 20) for s in ("lanczos", "reduced")]
write_hdf5(target / "spectra.h5", spectra)
