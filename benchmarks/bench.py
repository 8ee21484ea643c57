"""Running pw.x and the engine for a benchmark, and measuring them."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import aiida_magnon
from aiida_magnon.formats.report import Report, parse_report, report_path
from aiida_magnon.formats.settings import EngineSettings, write_settings

_INPUTS = Path(__file__).parent / "inputs"
ENGINE = Path(sysconfig.get_path("scripts")) / "magnon-engine"
_ENVIRONMENT = {
    **os.environ,
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    **dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1"),
}
_FIELDS: dict[str, dict[str, Any]] = {  # q in 2π/alat
    "fe": {"q1": 0.1, "q2": 0.1, "q3": 0.0, "ipol": 2},
    "fe-729": {"q1": 0.1, "q2": 0.1, "q3": 0.0, "ipol": 2},
    "fe-soc": {"q1": 0.15, "q2": 0.05, "q3": 0.0, "ipol": 1},
    "cri3": {"q1": 0.0, "q2": 0.57735026919, "q3": 0.0, "ipol": 2},
    "fe-24": {"q1": 0.2, "q2": 0.0, "q3": 0.0, "ipol": 0},
    "box": {"q1": 0.1, "q2": 0.0, "q3": 0.0, "ipol": 1},
}
REDUCED: dict[str, Any] = {"solver": "reduced", "omega_max": 600.0}


@dataclass(frozen=True)
class Measurement:
    wall: float  # s, of the whole command
    step: float  # s per Lanczos step
    report: Report
    outdir: Path

    @property
    def memory(self) -> str:
        return f"{self.report.memory_peak:.0f} MB per rank (estimated {self.report.memory_estimate:.0f})"


def timed(command: Sequence[str | Path], ranks: int, folder: Path) -> tuple[str, float]:
    launcher = ["mpirun", "--bind-to", "none", "-n", str(ranks)] if ranks > 1 else []
    start = time.perf_counter()
    done = subprocess.run([*launcher, *command], cwd=folder, env=_ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout[-2000:]}{done.stderr[-2000:]}\n{command[0]} failed in {folder}")
    return done.stdout, time.perf_counter() - start


class Bench:
    """Ground states stay in `folder` for the next time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()

    def _pw(self, case: str, name: str, ranks: int) -> float:
        folder = self.folder / name
        shutil.copytree(Path(aiida_magnon.__file__).parent / "pseudos", folder / "pseudo", dirs_exist_ok=True)
        return timed(["pw.x", "-in", _INPUTS / f"{case}.in"], ranks, folder)[1]

    @cached_property
    def yardstick(self) -> float:
        """Seconds of pw.x on `fe-soc`, one rank: the unit in which the speed of turbo_magnon.x is known."""
        seconds = self._pw("fe-soc", "yardstick", 1)
        print(f"yardstick: {seconds:.1f} s")
        return seconds

    def save(self, case: str) -> Path:
        save = self.folder / case / "out" / "pwscf.save"
        if not (save / "data-file-schema.xml").exists():
            self._pw(case, case, 2)
        return save

    def run(self, case: str, ranks: int = 1, wrapper: Sequence[str] = (), **changes: Any) -> Measurement:
        outdir = self.folder / "engine"
        shutil.rmtree(outdir, ignore_errors=True)
        outdir.mkdir(parents=True)
        values = {"outdir": outdir, "save_dir": self.save(case), "itermax": 100, **_FIELDS[case], **changes}
        (outdir / "magnon.in").write_text(write_settings(EngineSettings(**values)))
        printed, wall = timed([*wrapper, ENGINE, "-in", "magnon.in"], ranks, outdir)
        step = re.findall(r"seconds per step: (\S+)", printed) or ["nan"]
        return Measurement(wall, float(step[-1]), parse_report(report_path(outdir, "pwscf").read_text()), outdir)
