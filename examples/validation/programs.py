"""Running pw.x and the engine by hand."""

import subprocess
from pathlib import Path


def run(program: str, text: str, folder: Path, ranks: int) -> None:
    """With `text` as its input. What it prints goes to PROGRAM.out."""
    (folder / f"{program}.in").write_text(text)
    with (folder / f"{program}.out").open("w") as log:
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        subprocess.run([*launcher, program, "-in", f"{program}.in"], cwd=folder, stdout=log, check=True)
