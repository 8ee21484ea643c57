from functools import cache

import pytest

from aiida_magnon.spectra import interpolate
from aiida_magnon.spectra.models.qmesh import irreducible
from tests.lattices import mesh


@pytest.fixture(scope="session")
def model_of():
    """The interpolation of a `Lattice` from the wedge of a mesh."""

    @cache
    def model(lattice, divisions=(6, 6, 6)):
        points = mesh(*divisions)
        return interpolate(map(lattice.result, points[irreducible(points, lattice.symmetry.rotations)]))

    return model
