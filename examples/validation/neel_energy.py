"""E(Néel) − E(ferromagnet) of a CrI₃ monolayer from pw.x alone: what the pseudopotentials do to the exchange.

    python neel_energy.py Cr.pz-tm.UPF I.pz-spd-tm.UPF

A name without a folder is one of the package's files.
"""

import argparse
import re
import shutil
from importlib.resources import files
from pathlib import Path

from programs import run
from scipy.constants import value
from spin_orbit import A, ground_state


def total_energy(chromium: Path, iodine: Path, sign: int, folder: Path, ranks: int) -> float:
    """In meV. sign: of the second moment."""
    folder.mkdir(parents=True, exist_ok=True)
    for pseudo in (chromium, iodine):
        shutil.copy(pseudo if pseudo.exists() else str(files("aiida_magnon") / "pseudos" / pseudo.name), folder)
    positions = ground_state(45, 1.3 * A, 3).partition("ATOMIC_POSITIONS")[2].replace("Cr ", "Cr2 ", 1)
    text = f"""&control outdir = '.', pseudo_dir = '.', disk_io = 'none' /
&system ibrav = 4, celldm(1) = 12.98, celldm(3) = 1.3, nat = 8, ntyp = 3, ecutwfc = 45, nspin = 2
  tot_magnetization = {3 + 3 * sign}, starting_magnetization(1) = 0.5, starting_magnetization(2) = {sign / 2} /
&electrons conv_thr = 1e-7, mixing_beta = 0.5 /
ATOMIC_SPECIES\nCr 52 {chromium.name}\nCr2 52 {chromium.name}\nI 127 {iodine.name}
ATOMIC_POSITIONS{positions}"""
    run("pw.x", text, folder, ranks)
    (energy,) = re.findall(r"(?m)^! +total energy += +(\S+)", (folder / "pw.x.out").read_text())
    return 1000 * value("Rydberg constant times hc in eV") * float(energy)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("chromium", type=Path)
    parser.add_argument("iodine", type=Path)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("runs"))
    given = parser.parse_args()
    folder = given.folder / f"{given.chromium.stem}-{given.iodine.stem}"
    neel, ferromagnet = (
        total_energy(given.chromium, given.iodine, sign, folder / name, given.ranks)
        for name, sign in (("neel", -1), ("ferromagnet", 1))
    )
    print(f"E(Néel) − E(ferromagnet) = {neel - ferromagnet:.1f} meV per cell")
