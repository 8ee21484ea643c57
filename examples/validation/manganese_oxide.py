"""MnO, a type-II antiferromagnet: a linear dispersion with no gap."""

import numpy as np
from aiida import orm
from common import ground_state, print_magnons, run

from aiida_magnon.units import ANGSTROM_PER_BOHR

cell = 8.40 * ANGSTROM_PER_BOHR / 2 * (1 + np.eye(3))
oxide = orm.StructureData(cell=cell)
for symbol, place in (("Mn", 0), ("Mn", 0.5), ("O", 0.25), ("O", 0.75)):
    oxide.append_atom(symbols=symbol, position=place * cell.sum(axis=0))

for mesh in (4, 6, 8):
    start = ground_state(oxide, [mesh] * 3) | {"initial_magnetic_moments": [4.5, -4.5, 0, 0]}
    off_mesh = 0.05
    qpoints = np.outer([*np.arange(mesh // 2 + 1) / mesh, off_mesh], [1, 1, 1])
    print_magnons(run(f"MnO {mesh}³", qpoints=qpoints, electronic_type="insulator", omega_max=100, eta=2, **start))
