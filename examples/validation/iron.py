"""bcc Fe: the dispersion and its damping along Γ–N and Γ–H, the stiffness and the sum rule."""

import numpy as np
from aiida import orm
from common import ground_state, print_magnons, print_stiffness, print_sum_rule, run

from aiida_magnon.units import ANGSTROM_PER_BOHR

iron = orm.StructureData(cell=5.406 * ANGSTROM_PER_BOHR / 2 * np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]))
iron.append_atom(symbols="Fe", position=(0, 0, 0))
H = np.array([0.5, 0.5, 0.5])

for mesh in (12, 18, 24, 36):
    start = ground_state(iron, [mesh] * 3, degauss=0.01) | {"initial_magnetic_moments": {"Fe": 2.5}}
    step = 2 * H / mesh  # of the k-mesh
    node = run(f"Fe {mesh}³, near Γ", qpoints=np.outer(range(3), step), omega_max=250, eta=20, **start)
    print_magnons(node)
    print_stiffness(node)
    if mesh < 24:
        print_sum_rule(node, step)
        print_magnons(run(f"Fe {mesh}³", ground_state=node, qpoints="N G H", q_divisions=3, eta=40))
