"""What a neutron takes from χ″ in each channel: the intensity is Tr[T χ″] for a tensor T that depends on Q.

With P = 1 − Q Qᵀ/Q², a neutron whose spin goes from i to f has T = (P s)(P s)†, where s = ⟨f|σ|i⟩ (Blume, Maleyev).
"""

import numpy as np

from aiida_magnon.spectra.neutrons.spectrum import transverse_projectors

# The shares of P p pᵀ P, of P (1 − p pᵀ) P, and of i P [p ×] P, for the polarisation p
CHANNELS = {
    "total": (1, 1, 0),
    "non-spin-flip": (1, 0, 0),
    "spin-flip": (0, 1, 0),
    "up-down": (0, 1, 1),
    "down-up": (0, 1, -1),
    "chiral": (0, 0, 1),
}
POLARISATIONS = ("x", "y", "z")


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def channel_tensors(q: np.ndarray, channel: str, polarisation: str, vertical: np.ndarray | None) -> np.ndarray:
    """T, (n, 3, 3), at `q`, (n, 3). x lies along Q, z along `vertical`, and y along z × x.

    Without a `vertical`, y and z are averaged round Q, as in a powder.
    """
    projectors, (kept, flipped, chiral) = transverse_projectors(q), CHANNELS[channel]
    if channel == "total":
        return projectors
    if polarisation != "x" and vertical is None:
        return (kept + flipped) / 2 * projectors
    if polarisation == "x":
        axes = _unit(q)
    else:
        assert vertical is not None
        axes = _unit(np.cross(vertical, q) if polarisation == "y" else np.broadcast_to(vertical, q.shape))
    along, turning = axes[:, :, None] * axes[:, None], np.cross(np.eye(3), axes[:, None])
    return projectors @ (kept * along + flipped * (np.eye(3) - along) + 1j * chiral * turning) @ projectors
