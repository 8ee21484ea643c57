"""From the results of a q-mesh, whole or irreducible, to B, H and F at every point of it. `pencil` defines them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_magnon.errors import InputError
from aiida_magnon.formats.response import Crystal, Symmetry
from aiida_magnon.spectra.analysis.axial import magnetic_axis
from aiida_magnon.spectra.models.fourier import site_phases
from aiida_magnon.spectra.models.pencil import Pencil, find_pencil
from aiida_magnon.spectra.models.qmesh import Covering
from aiida_magnon.spectra.models.symmetry import permutation
from aiida_magnon.spectra.result import Result

DIRECTLY = "compute the Q of the view themselves, and use spectra.direct or --direct"
_WHOLE = 0.02  # μB
_BEYOND = 1.5  # of omega_max: a reduced model still places a magnon that far outside its window


@dataclass(frozen=True, eq=False)
class Tilts:
    """Two directions across the moment of each magnetic atom."""

    crystal: Crystal
    atoms: tuple[int, ...]

    @property
    def directions(self) -> np.ndarray:
        """(3 atoms, 2 atoms)."""
        from scipy import linalg

        return linalg.block_diag(*(np.linalg.svd(self.crystal.moments[[atom]])[2][1:].T for atom in self.atoms))

    @property
    def positions(self) -> np.ndarray:
        """(2 atoms, 3) crystal coordinates."""
        return np.repeat(self.crystal.positions[list(self.atoms)], 2, axis=0)

    def representation(self, symmetry: Symmetry) -> np.ndarray:
        """(operations, 2 atoms, 2 atoms): how each operation maps the tilts on to each other."""
        atoms, directions, matrices = np.array(self.atoms), self.directions, []
        for rotation, translation, spin in zip(symmetry.rotations, symmetry.translations, symmetry.spins, strict=True):
            moved = atoms[:, None] == permutation(self.crystal, rotation, translation)[atoms]
            matrices.append(directions.T @ np.kron(moved, spin) @ directions)
        return np.array(matrices)


def is_metal(results: Sequence[Result]) -> bool:
    """The first release did not record it, but without spin-orbit coupling a collinear insulator has a whole moment."""
    response = results[0].response
    if any(result.response.metal is not None for result in results) or response.crystal is None:
        return any(result.response.metal for result in results)
    moment = float(np.linalg.norm(response.crystal.moments.sum(axis=0)))
    whole = abs(moment - round(moment)) < _WHOLE
    return not whole and not response.crystal.spin_orbit and magnetic_axis(response) is not None


def check_results(results: Sequence[Result]) -> tuple[int, ...]:
    """Refuse what cannot be interpolated. Returns the magnetic atoms."""
    if is_metal(results):
        raise InputError(
            f"this magnet is a metal, whose Fermi surface makes interpolation between q-points fail; {DIRECTLY}, "
            "or, if it has a gap that the smearing hides, run pw.x with fixed occupations"
        )
    sites: tuple[int, ...] = ()
    for result in results:
        model, axis = result.response.model, magnetic_axis(result.response)
        if model is None or not model.sites:
            raise InputError(
                "interpolation needs the response between the magnetic atoms; "
                "run magnon-engine again with solver = 'reduced', and with the kernel"
            )
        if axis is not None and (axis[np.array(model.columns) - 1] ** 2 > 0.99).all():
            raise InputError("a field along the moments excites no magnon; run magnon-engine again with ipol = 0")
        if model.ending == "stopped":
            raise InputError(f"the run at {_named(result)} was stopped early; finish it with restart = .true.")
        sites = model.sites
    return sites


def _named(result: Result) -> str:
    return "q = ({:z.4g}, {:z.4g}, {:z.4g})".format(*np.round(result.q_crystal, 9))  # type: ignore[arg-type]


def pencil_of(result: Result, tilts: Tilts) -> Pencil:
    model, omega_max, eta = result.response.model, result.omega_max, result.eta
    assert model and omega_max and eta
    pencil = find_pencil(model, tilts.directions, omega_max, eta)
    if pencil is not None and pencil.highest > _BEYOND * omega_max:
        raise InputError(
            f"at {_named(result)} a magnon lies near {pencil.highest:.0f} meV, far above omega_max = {omega_max:g} "
            "meV, and interpolation needs all branches; run magnon-engine again with a larger omega_max"
        )
    if pencil is None or pencil.holds_to < min(pencil.highest, omega_max):
        raise InputError(
            f"at {_named(result)} other excitations lie among the magnons, as in a metal, so they cannot be "
            f"interpolated; {DIRECTLY}"
        )
    return pencil


def matrices_on_mesh(
    pencils: Sequence[Pencil], covering: Covering, symmetry: Symmetry, tilts: Tilts
) -> tuple[np.ndarray, float]:
    """B and H without the atoms' phases, (n1, n2, n3, 2, tilts, tilts), as the mean of all images at each point.

    Also by how much an image departs from that mean, relative to the largest H or B.
    """
    own = np.array([(pencil.metric, pencil.stiffness) for pencil in pencils])
    turns, count = tilts.representation(symmetry), covering.divisions.prod()
    reversing = np.linalg.det(symmetry.spins) < 0

    def images() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for operation, turn in enumerate(turns):
            chosen = covering.operation == operation
            values, backwards = turn @ own[covering.source[chosen]] @ turn.T, covering.sign[chosen] < 0
            values[backwards] = values[backwards].conj()
            values[backwards != reversing[operation], 0] *= -1
            phases = site_phases(-covering.steps[chosen] / covering.divisions, tilts.positions, values.ndim)
            yield covering.point[chosen], values * phases

    mean = np.zeros((count, *own.shape[1:]), complex)
    for points, values in images():
        np.add.at(mean, points, values)
    mean /= np.bincount(covering.point)[:, None, None, None]
    sizes = np.abs(mean).max(axis=(0, 2, 3))[:, None, None] + 1e-300
    spread = max((np.abs(values - mean[points]) / sizes).max(initial=0) for points, values in images())
    return mean.reshape(*covering.divisions, *own.shape[1:]), float(spread)


def factors_on_mesh(
    pencils: Sequence[Pencil], covering: Covering, symmetry: Symmetry, tilts: Tilts
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each point of the mesh, its q + G in steps of the mesh, (G, 3), and F there, (G, 3, tilts)."""
    turns, positions = tilts.representation(symmetry), tilts.positions
    for image in np.unique(covering.point, return_index=True)[1]:
        pencil, operation, sign = pencils[covering.source[image]], covering.operation[image], covering.sign[image]
        assert pencil.miller is not None and pencil.factors is not None
        factors = pencil.factors * np.exp(2j * np.pi * pencil.miller @ positions.T)[:, None]
        factors = symmetry.spins[operation] @ (factors.reshape(-1, len(positions)) @ turns[operation].T).reshape(
            factors.shape
        )
        miller = sign * pencil.miller @ np.rint(np.linalg.inv(symmetry.rotations[operation])).astype(int)
        yield covering.steps[image] + miller * covering.divisions, factors if sign > 0 else factors.conj()
