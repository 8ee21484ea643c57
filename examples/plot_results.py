"""Plot every dispersion of one formula, and say what it was made from.

Run `verdi run examples/plot_results.py Fe`.
"""

import sys

from aiida_magnon.data.queries import find_dispersions, get_origin

for dispersion in find_dispersions(formula=sys.argv[1] if sys.argv[1:] else None):
    gap, stiffness = dispersion.base.attributes.get_many(["gap", "stiffness"])
    pseudos = sorted({pseudo.filename for pseudo in get_origin(dispersion).pseudos.values()})
    dispersion.plot().savefig(f"dispersion-{dispersion.pk}.png")
    print(f"dispersion-{dispersion.pk}.png, from {', '.join(pseudos)}")
    if gap is not None:
        print(f"  gap {gap:.2f} meV")
    if stiffness is not None:
        print(f"  stiffness {stiffness:.0f} meV Å²")
