"""fcc Ni: the dispersion along Γ–X, the stiffness and the sum rule."""

import numpy as np
from aiida import orm
from common import ground_state, print_magnons, print_stiffness, print_sum_rule, run

nickel = orm.StructureData(cell=3.524 / 2 * (1 - np.eye(3)))
nickel.append_atom(symbols="Ni", position=(0, 0, 0))
X = np.array([0, 0.5, 0.5])


def near_gamma(mesh: int, steps: int = 2) -> orm.WorkChainNode:
    """Γ and `steps` of the k-mesh towards X."""
    node = run(
        f"Ni {mesh}³, near Γ",
        qpoints=np.outer(range(steps + 1), 2 * X / mesh),
        initial_magnetic_moments={"Ni": 0.8},
        omega_max=250,
        eta=20,
        **ground_state(nickel, [mesh] * 3, degauss=0.01),
    )
    print_magnons(node)
    print_stiffness(node)
    return node


for mesh in (16, 24):
    parent = near_gamma(mesh)
    print_sum_rule(parent, 2 * X / mesh)
    print_magnons(run(f"Ni {mesh}³", ground_state=parent, qpoints="G X", q_divisions=4, omega_max=900, eta=40))
print_magnons(run("Ni 32³, ¼ X", ground_state=near_gamma(32), qpoints=[X / 4], omega_max=900, eta=40))
near_gamma(48, steps=3)
