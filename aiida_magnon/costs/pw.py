"""The cost of pw.x's ground state. The constants fit its timers, between conda-forge's build and Debian's."""

from typing import NamedTuple

from aiida_magnon.costs import core
from aiida_magnon.costs.counting import RegularMesh
from aiida_magnon.costs.outline import Outline
from aiida_magnon.costs.sizes import COMPLEX, REAL, Resources

_START_SECONDS = 0.7
_ITERATIONS = 17  # of the density, to the protocols' threshold: most take 11 to 15, and some oxides with U take 30
_PER_ATOM_OF_A_METAL = 1.0  # more iterations, for its long charge waves
_NONCOLLINEAR = 2  # times as many, since the moments also turn
_PRODUCTS_WITH_H = 2.5  # for each band in one iteration
_FFT_SECONDS = 3.2e-9  # for each point, in one transform of an orbital
_FLOPS = 0.6 * core.FLOPS
_PROJECTOR_PRODUCTS = 3  # for each product with H: the projections, the potential and the overlap
_BAND_PRODUCTS = 12  # with the bands, in a subspace of twice their number
_AUGMENTATION_SECONDS = 28e-9  # for each Fourier component and each pair of a kind's projectors, there and back
_POTENTIAL_SECONDS = {False: 0.1e-6, True: 0.5e-6}  # for each point, by whether the functional has gradients
_PAW_SECONDS = {False: 0.04, True: 0.25}  # for each atom, likewise
_LOSS_PER_RANK = 0.03  # of the parallel efficiency
EMPTY_BANDS = 4  # that pw.x adds with smearing, for each spin
_EMPTY_SHARE = 0.2  # or this share of the filled ones, if that is more
_DAVIDSON_BLOCKS = 8
_DENSE_ARRAYS = 60  # real ones: densities, potentials, their gradients and the mixer's history
_PROGRAM_BYTES = 60e6  # of each rank


class PwCost(NamedTuple):
    seconds: float
    bytes_of_machine: float


def smeared_bands(electrons: float) -> float:
    """pw.x's own number for each spin, which does not look at the moments."""
    return electrons / 2 + max(EMPTY_BANDS, _EMPTY_SHARE * electrons / 2)


def pw_cost(outline: Outline, resources: Resources) -> PwCost:
    kinds = outline.kinds or outline.species
    spinor_size = 1 if outline.is_collinear else 2
    states = (3 - spinor_size) * RegularMesh(outline.divisions, outline.turns).stars  # pairs of a k-point and a spin
    bands = spinor_size * (smeared_bands(outline.electrons) if outline.smearing else outline.electrons / 2)
    length = spinor_size * outline.waves(outline.cutoff)
    projectors = outline.hubbard_functions + sum(kind.atoms * kind.projectors for kind in kinds)
    pairs = [kind.projectors * (kind.projectors + 1) // 2 * kind.is_augmented for kind in kinds]
    components = outline.waves(outline.density_cutoff)
    dense_points = outline.grid_points(outline.density_cutoff)

    transforms = (2 * _PRODUCTS_WITH_H + 1) * spinor_size * _FFT_SECONDS * outline.grid_points(4 * outline.cutoff)
    products = 8 * _PRODUCTS_WITH_H * length * (_PROJECTOR_PRODUCTS * projectors + _BAND_PRODUCTS * bands) / _FLOPS
    on_fields = _AUGMENTATION_SECONDS * components * sum(pairs)
    on_fields += _POTENTIAL_SECONDS[outline.has_gradients] * dense_points
    on_fields += _PAW_SECONDS[outline.has_gradients] * sum(kind.atoms for kind in kinds if kind.is_paw)
    iteration = states * bands * (transforms + products) + spinor_size * on_fields
    iterations = _ITERATIONS + _PER_ATOM_OF_A_METAL * len(outline.positions) * bool(outline.smearing)
    iterations *= 1 if outline.is_collinear else _NONCOLLINEAR
    speed = resources.ranks / (1 + _LOSS_PER_RANK * (resources.ranks - 1))

    orbitals = COMPLEX * length * (bands * (states + _DAVIDSON_BLOCKS) + projectors)
    fields = COMPLEX * components * max(pairs) + spinor_size * _DENSE_ARRAYS * REAL * dense_points
    memory = (orbitals + fields) / resources.machines + _PROGRAM_BYTES * resources.ranks_per_machine
    return PwCost(_START_SECONDS + iterations * iteration / speed, memory)
