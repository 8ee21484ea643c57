"""Rough states of the empty part of the Hubbard shells, for the preconditioner of (H − ε S) x = b.

A d or f state has a kinetic energy of several Ry, so a preconditioner made of that takes it for a high one. Yet the
empty ones lie only a few eV above the filled ones. Adding  Σ_m |m⟩ gain_m ⟨m|  mends that, and halves the steps.
"""

from dataclasses import dataclass

import numpy as np

from aiida_magnon.engine.arrays.orbitals import Orbitals
from aiida_magnon.engine.arrays.plain import Array
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian

_KINETIC_FLOOR = 0.5  # Ry; the states just above the known ones are nearly plane waves, even if the shift is a d level
_EMPTY = 0.2  # of an atomic orbital's norm; a smaller part outside the known states is only their misfit
_NEAREST = 0.05  # Ry; a rough state's energy is not known to less


def precondition(kinetic: np.ndarray) -> np.ndarray:
    """An approximation to 1/(H − ε) above the known states, apart from the shells."""
    return 1 / np.hypot(kinetic, _KINETIC_FLOOR)


@dataclass(frozen=True, eq=False)
class ShellStates:
    """Numbers are (blocks, states). A block with fewer states has vectors of zero."""

    vectors: Orbitals  # in single precision, orthogonal to the known states
    energies: np.ndarray  # Ry
    supposed: np.ndarray  # 1/Ry, what `precondition` takes for 1/(H − ε)

    def gains(self, shifts: np.ndarray) -> Array:
        """(blocks, rows, states) on the device, for the shifts (blocks, rows) in Ry."""
        inverses = 1 / np.maximum(self.energies[:, None] - shifts[..., None], _NEAREST)
        gains = np.maximum(inverses - self.supposed[:, None], 0)
        return self.vectors.waves.device.put(gains.astype(np.float32))

    def improve(self, images: Orbitals, residuals: Orbitals, gains: Array) -> None:
        """Collective. Add to the preconditioned residuals what they lack of these states."""
        images.add_expanded(self.vectors, self.vectors.projections(residuals) * gains)


def _empty_parts(gram: np.ndarray) -> np.ndarray:
    """The orthonormal combinations, (blocks, new, old), of which enough is left. gram: ⟨m|S|n⟩ as (blocks, n, m)."""
    norms, mixing = np.linalg.eigh(gram)
    scale = (norms > _EMPTY) / np.sqrt(np.maximum(norms, _EMPTY))
    return (mixing.conj().mT * scale[..., None])[:, scale.any(axis=0)]


def shell_states(hamiltonian: Hamiltonian, known: Orbitals, duals: Orbitals) -> ShellStates | None:
    """Collective. The Ritz vectors of the shells' orbitals, above the known states; None if those leave no room.

    known: orthonormal states in single precision. duals: S times those.
    """
    projection = hamiltonian.projection
    if not projection.has_shells:
        return None
    waves = hamiltonian.waves
    vectors = projection.shell_vectors(32)
    vectors.project_out(duals, known)
    gram = vectors.overlaps(projection.duals(vectors)).astype(complex)
    weights = waves.team.on_first(lambda: _empty_parts(gram))
    if not weights.size:
        return None
    vectors = vectors.combined(weights)
    matrix = vectors.overlaps(hamiltonian.times(vectors)).astype(complex)
    energies, mixing = waves.team.on_first(lambda: tuple(np.linalg.eigh(matrix)))
    vectors = vectors.combined(mixing.conj().mT)
    own_duals = projection.duals(vectors)
    inverse = waves.device.put(precondition(waves.kinetic).astype(np.float32))
    return ShellStates(vectors, energies, own_duals.dots(own_duals.filtered(inverse)))
