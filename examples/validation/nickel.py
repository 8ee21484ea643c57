"""fcc Ni: the dispersion along Γ–X, the stiffness and the sum rule."""

import numpy as np
from aiida import orm
from common import near_gamma, print_magnons, print_sum_rule, run

nickel = orm.StructureData(cell=3.524 / 2 * (1 - np.eye(3)))
nickel.append_atom(symbols="Ni", position=(0, 0, 0))
X = np.array([0, 0.5, 0.5])

for mesh in (16, 24):
    parent = near_gamma(nickel, 0.8, X, mesh)
    print_sum_rule(parent, 2 * X / mesh)
    print_magnons(run(f"Ni {mesh}³", ground_state=parent, qpoints="G X", q_divisions=4, omega_max=900, eta=40))
print_magnons(run("Ni 32³, ¼ X", ground_state=near_gamma(nickel, 0.8, X, 32), qpoints=[X / 4], omega_max=900, eta=40))
near_gamma(nickel, 0.8, X, 48, steps=3)
