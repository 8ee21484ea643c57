"""bcc Fe: the dispersion and its damping along Γ–N and Γ–H, the stiffness and the sum rule."""

import numpy as np
from aiida import orm
from common import near_gamma, print_magnons, print_sum_rule, run

from aiida_magnon.units import ANGSTROM_PER_BOHR

iron = orm.StructureData(cell=5.406 * ANGSTROM_PER_BOHR / 2 * np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]))
iron.append_atom(symbols="Fe", position=(0, 0, 0))
H = np.array([0.5, 0.5, 0.5])

for mesh in (12, 18):
    parent = near_gamma(iron, 2.5, H, mesh)
    print_sum_rule(parent, 2 * H / mesh)
    print_magnons(run(f"Fe {mesh}³", ground_state=parent, qpoints="N G H", q_divisions=3, eta=40))
near_gamma(iron, 2.5, H, 24)
near_gamma(iron, 2.5, H, 36)
near_gamma(iron, 2.5, H, 24, degauss=0.005)
near_gamma(iron, 2.5, H, 24, ecutwfc=70)
