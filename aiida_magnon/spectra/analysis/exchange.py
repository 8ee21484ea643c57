"""The Heisenberg model whose linear spin waves come closest to the magnons of a collinear magnet.

    H = − Σ_{i≠j} J_ij e_i·e_j − K Σ_i (e_i·n)²

The e_i are unit vectors, s_i n in the ground state, and each pair counts twice. With the moments m_i in μB and
b_i = δm_i / √m_i, a spin wave solves  h b = ±ω s b,  where

    h_ij(q) = 4 [δ_ij (K + Σ_k J_ik s_i s_k) − Σ_R J_ij(R) exp(i q·R)] / √(m_i m_j)      over the bonds R from i to j

Its energy is b† h b / |b† s b|, which is linear in J and K for a given b.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from aiida_magnon.errors import InputError
from aiida_magnon.formats.response import Crystal
from aiida_magnon.spectra.analysis.axial import magnetic_axis
from aiida_magnon.spectra.analysis.magnons import Magnon, magnetic_atoms, precession
from aiida_magnon.spectra.analysis.modes import Mode
from aiida_magnon.spectra.analysis.shells import Bonds, find_shells
from aiida_magnon.spectra.result import Result
from aiida_magnon.units import ANGSTROM_PER_BOHR

_MOST_DISTANCES = 100
_PRECESSING = 1e-3  # less than this: an antiferromagnet's Goldstone mode, which any J gives, or a growing mode
_UNDETERMINED = 1e-6  # the smallest singular value of the fit, relative to the largest
_SAME_ENERGY = 1e-4  # of the largest


@dataclass(frozen=True)
class Shell:
    """Bonds that symmetry makes equivalent."""

    atoms: tuple[int, int]  # the ends of one of them, counted from 0
    vector: tuple[float, float, float]  # from its first end to its second, Cartesian, Å
    distance: float  # Å
    neighbours: int  # of the first atom, in this shell
    exchange: float  # J, meV; positive favours parallel moments
    error: float  # from the misfit


@dataclass(frozen=True, eq=False)
class _SpinWaves:
    moments: np.ndarray  # (atoms,) s_i m_i, μB
    bonds: list[Bonds]
    anisotropic: bool

    def terms(self, q: np.ndarray) -> np.ndarray:
        """The derivatives of h with respect to each J, then K: (constants, atoms, atoms). `q` in Å⁻¹."""
        signs, size = np.sign(self.moments), len(self.moments)
        terms = np.zeros((len(self.bonds) + self.anisotropic, size, size), complex)
        terms[len(self.bonds) :] = np.eye(size)
        for term, shell in zip(terms, self.bonds, strict=False):
            np.add.at(term, (shell.starts, shell.starts), signs[shell.starts] * signs[shell.ends])
            np.add.at(term, (shell.starts, shell.ends), -np.exp(1j * ANGSTROM_PER_BOHR * shell.vectors @ q))
        return 4 * terms / np.sqrt(np.abs(np.outer(self.moments, self.moments)))

    def solve(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies of h = `matrix`, with −κ for a mode that grows, and the b as columns."""
        signs = np.sign(self.moments)
        values, vectors = np.linalg.eig(signs[:, None] * matrix)
        senses = np.where(signs @ np.abs(vectors) ** 2 < 0, -1, 1)
        return senses * values.real - np.abs(values.imag), vectors


@dataclass(frozen=True, eq=False)
class Exchange:
    """H = − Σ_{i≠j} J_ij e_i·e_j − K Σ_i (e_i·n)² over unit vectors, with each pair counted twice. In meV."""

    shells: tuple[Shell, ...]
    anisotropy: float  # K; fitted only with spin-orbit coupling
    anisotropy_error: float
    points: np.ndarray  # (magnons,) for each magnon that was fitted, the index of its result
    computed: np.ndarray  # (magnons,) its energy
    fitted: np.ndarray  # (magnons,) that of the model
    _model: _SpinWaves = field(repr=False)
    _magnet: tuple[Crystal, tuple[int, ...], np.ndarray] = field(repr=False)  # with its magnetic atoms and their axis

    @property
    def moments(self) -> np.ndarray:
        """(magnetic atoms,) μB, signed. J and K are proportional to them."""
        return self._model.moments

    @property
    def misfit(self) -> float:
        """The root mean square of `fitted` − `computed`."""
        return float(np.sqrt(np.mean((self.fitted - self.computed) ** 2)))

    def energies(self, q: ArrayLike) -> np.ndarray:
        """The model's magnons, (points, magnetic atoms) meV in ascending order, at `q`, (points, 3) Cartesian Å⁻¹."""
        vectors = np.asarray(q, float)
        if vectors.ndim != 2 or vectors.shape[1] != 3 or not np.isfinite(vectors).all():
            raise InputError("q must be a list of vectors with three finite components each")
        constants = [*(shell.exchange for shell in self.shells), self.anisotropy]
        terms = (self._model.terms(vector) for vector in vectors)
        return np.sort([self._model.solve(np.tensordot(constants[: len(term)], term, 1))[0] for term in terms])

    def __str__(self) -> str:
        lines = ["H = − Σ_{i≠j} J e_i·e_j − K Σ_i (e_i·n)², unit vectors, each pair twice"]
        lines.append("  atoms  distance (Å)  neighbours     J (meV)")
        for shell in self.shells:
            pair = "-".join(str(atom + 1) for atom in shell.atoms)
            lines.append(
                f"{pair:>7}{shell.distance:14.4f}{shell.neighbours:12d}{shell.exchange:z12.4f} ± {shell.error:.4f}"
            )
        if self._model.anisotropic:
            lines.append(f"K = {self.anisotropy:z.4f} ± {self.anisotropy_error:.4f} meV")
        worst = np.abs(self.fitted - self.computed).max()
        lines.append(f"misfit of {len(self.computed)} magnons: {self.misfit:.3g} meV rms, {worst:.3g} meV at most")
        return "\n".join(lines)


def fit_exchange(results: Sequence[Result], distances: int, eta: float | None = None) -> Exchange:
    """Fit one J for each shell at the `distances` shortest distances to the magnons of `results`, found with `eta`."""
    from scipy.optimize import least_squares, linear_sum_assignment

    if not isinstance(distances, int | np.integer) or not 1 <= distances <= _MOST_DISTANCES:
        raise InputError(f"distances = {distances!r} is out of range; give a whole number from 1 to {_MOST_DISTANCES}")
    crystal, atoms, axis = _collinear_magnet(results)
    moments = crystal.moments[list(atoms)]
    model = _SpinWaves(moments @ axis, find_shells(crystal, atoms, axis, distances), crystal.spin_orbit)

    points, terms, computed, patterns = [], [], [], []
    for index, result in enumerate(results):
        if found := [m for m in result.magnons(eta) if not isinstance(m, Mode) or precession(m, moments) > _PRECESSING]:
            points += [index] * len(found)
            computed += [magnon.energy for magnon in found]
            terms.append(model.terms(result.q))
            patterns.append(np.array([_pattern(magnon, axis, model.moments) for magnon in found]))

    # With the patterns that were computed the fit is linear, so it needs no guess. Those of the model then take over.
    rows = [
        np.einsum("i,cij,j->c", b.conj(), term, b).real / abs(np.sign(model.moments) @ np.abs(b) ** 2)
        for term, vectors in zip(terms, patterns, strict=True)
        for b in vectors
    ]
    design = np.reshape(rows, (-1, len(model.bonds) + model.anisotropic))
    spare = _spare_energies(design, np.array(computed))

    def fitted(constants: np.ndarray) -> np.ndarray:
        energies = []
        for term, vectors in zip(terms, patterns, strict=True):
            values, solutions = model.solve(np.tensordot(constants, term, 1))
            energies.append(values[linear_sum_assignment(np.abs(vectors.conj() @ solutions) ** 2, maximize=True)[1]])
        return np.concatenate(energies)

    fit = least_squares(lambda constants: fitted(constants) - computed, np.linalg.lstsq(design, computed)[0])
    errors = np.linalg.norm(np.linalg.pinv(fit.jac), axis=1) * np.sqrt(2 * fit.cost / spare)
    shells = tuple(_shell(bonds, atoms, *values) for bonds, *values in zip(model.bonds, fit.x, errors, strict=False))
    anisotropy, error = (float(fit.x[-1]), float(errors[-1])) if model.anisotropic else (0.0, 0.0)
    magnons = np.array(points), np.array(computed), fitted(fit.x)
    return Exchange(shells, anisotropy, error, *magnons, model, (crystal, atoms, axis))


def _collinear_magnet(results: Sequence[Result]) -> tuple[Crystal, tuple[int, ...], np.ndarray]:
    """The crystal that the results share, its magnetic atoms, and the axis of their moments."""
    crystals = [result.response.crystal for result in results]
    if not crystals or crystals[0] is None or None in crystals:
        raise InputError("the fit needs results with their crystal; load the .magnon.h5 files of magnon-engine")
    if len({crystal.digest for crystal in crystals if crystal}) > 1:
        raise InputError("the results are from different ground states; fit those of one at a time")
    atoms, axis = magnetic_atoms(results[0].response) or (), magnetic_axis(results[0].response)
    if axis is None:
        raise InputError("the moments are not collinear, and exchange is fitted for collinear magnets only")
    if len(atoms) > 1 and not all(result.response.model and result.response.model.sites for result in results):
        raise InputError(
            "with several magnetic atoms the fit needs each magnon's amplitudes on them; "
            "run magnon-engine with solver = 'reduced', and with the kernel"
        )
    return crystals[0], atoms, axis


def _pattern(magnon: Magnon, axis: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """b, (atoms,): the stronger of the two circular parts of the amplitudes."""
    if not isinstance(magnon, Mode):
        return np.ones(1)
    first = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])
    circular = first + 1j * np.cross(axis, first)
    parts = (magnon.amplitudes @ sense / np.sqrt(np.abs(moments)) for sense in (circular, circular.conj()))
    return max(parts, key=lambda part: float(np.linalg.norm(part)))


def _spare_energies(design: np.ndarray, energies: np.ndarray) -> int:
    """The degrees of freedom of the fit, (magnons, constants). A magnon that symmetry repeats adds none."""
    constants, sizes = design.shape[1], np.linalg.norm(design, axis=1)
    telling = np.sort(energies[sizes > _UNDETERMINED * sizes.max(initial=0)])
    distinct = np.count_nonzero(np.diff(telling, prepend=-np.inf) > _SAME_ENERGY * np.abs(telling).max(initial=0))
    if distinct <= constants or np.linalg.cond(design) > 1 / _UNDETERMINED:
        raise InputError(
            f"the {distinct} distinct magnon energies at these q cannot determine {constants} constants and their "
            "errors; ask for fewer distances, or give a finer q-mesh or a wider window"
        )
    return int(distinct) - constants


def _shell(bonds: Bonds, atoms: Sequence[int], exchange: float, error: float) -> Shell:
    first = int(np.argmin(bonds.starts))
    x, y, z = (bonds.vectors[first] * ANGSTROM_PER_BOHR).tolist()
    neighbours = int((bonds.starts == bonds.starts[first]).sum())
    pair = atoms[bonds.starts[first]], atoms[bonds.ends[first]]
    return Shell(pair, (x, y, z), bonds.length * ANGSTROM_PER_BOHR, neighbours, float(exchange), float(error))
