"""hcp Co: the acoustic and the optical branch at Γ, M, K and A."""

from adiabatic import print_adiabatic
from aiida import orm
from ase.build import bulk
from common import ground_state, print_magnons, run

cobalt = orm.StructureData(ase=bulk("Co", "hcp", a=2.5071, c=4.0695))

for mesh in ((6, 6, 4), (12, 12, 8), (18, 18, 12)):
    start = ground_state(cobalt, mesh, degauss=0.01) | {"initial_magnetic_moments": {"Co": 1.7}}
    node = run(f"Co {mesh}", qpoints="G M K A", q_divisions=1, omega_max=1100, eta=60, **start)
    print_magnons(node)
    print_adiabatic(node)
