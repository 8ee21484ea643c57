"""How far a total energy may differ from the response where the moments are not rigid, as in a cuprate.

In the Hartree-Fock approximation, the half-filled Hubbard model on a square lattice has both in closed form: the energy
of the saturated ferromagnet above the antiferromagnet, and m²/2χ, to which small tilts extrapolate. The hopping is 1.
"""

import numpy as np

_POINTS = 120  # along each axis of the zone


def moment_and_ratio(half_gap: float) -> tuple[float, float]:
    cosines = np.cos(2 * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
    bands = np.hypot(2 * np.add.outer(cosines, cosines), half_gap)
    moment = np.mean(half_gap / bands)
    u = 2 * half_gap / moment
    total_energy = np.mean(bands) - u * (1 + moment**2) / 4
    bare = np.mean(half_gap**2 / bands**3)
    susceptibility = bare / (1 - u * bare / 2)
    return moment, total_energy / (moment**2 / 2 / susceptibility)


if __name__ == "__main__":
    for half_gap in (1.5, 2.1, 3, 5, 20):
        print("moment {:.2f} μB: the total energy is {:.2f} times the response's".format(*moment_and_ratio(half_gap)))
