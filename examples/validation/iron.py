"""bcc Fe: the dispersion and its damping along Γ–N and Γ–H, the stiffness and the sum rule."""

import numpy as np
from aiida import orm
from common import ground_state, print_magnons, print_stiffness, print_sum_rule, run

from aiida_magnon.units import ANGSTROM_PER_BOHR

iron = orm.StructureData(cell=5.406 * ANGSTROM_PER_BOHR / 2 * np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]))
iron.append_atom(symbols="Fe", position=(0, 0, 0))
H = np.array([0.5, 0.5, 0.5])


def near_gamma(mesh: int, ecutwfc: float = 50, degauss: float = 0.01) -> orm.WorkChainNode:
    """Γ and two steps of the k-mesh towards H."""
    node = run(
        f"Fe {mesh}³, {ecutwfc} Ry, smearing {degauss} Ry",
        qpoints=np.outer(range(3), 2 * H / mesh),
        initial_magnetic_moments={"Fe": 2.5},
        omega_max=250,
        eta=20,
        **ground_state(iron, [mesh] * 3, ecutwfc, degauss=degauss),
    )
    print_magnons(node)
    print_stiffness(node)
    return node


for mesh in (12, 18):
    parent = near_gamma(mesh)
    print_sum_rule(parent, 2 * H / mesh)
    print_magnons(run(f"Fe {mesh}³", ground_state=parent, qpoints="N G H", q_divisions=3, eta=40))
near_gamma(24)
near_gamma(36)
near_gamma(24, degauss=0.005)
near_gamma(24, ecutwfc=70)
