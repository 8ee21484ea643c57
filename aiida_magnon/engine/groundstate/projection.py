"""The functions on the atoms at the k-points of a batch, and the overlap operator that they make.

Where S ≠ 1, a stored vector is S^½ ψ, and the Hamiltonian is S^(−½) H S^(−½). So the vectors are orthonormal in the
plain product, and neither Davidson nor Lanczos knows of S. Since S is 1 plus a matrix between the projectors, so is
S^(−½). The Sternheimer equations work `on_orbitals`, which halves the products with the projectors.
"""

from copy import copy
from typing import Any

import numpy as np

from aiida_magnon.engine.arrays.orbitals import COMPLEX, Orbitals
from aiida_magnon.engine.arrays.plain import Array, Device
from aiida_magnon.engine.arrays.planewaves import PlaneWaves
from aiida_magnon.engine.groundstate.model import Ions
from aiida_magnon.engine.kernels.linear import stack_padded
from aiida_magnon.errors import UnsupportedError


def _inverse_root(device: Device, charges: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """c with (1 + B q B†)^(−½) = 1 + B c B†, from q and B† B. The projectors may be linearly dependent."""
    norms, vectors = device.eigh(gram)
    root = vectors * np.sqrt(np.maximum(norms, 0))
    excess, mixing = device.eigh(root.conj().T @ charges @ root)
    if excess[0] <= -1 + 1e-6:
        raise UnsupportedError(
            "the overlap operator is not positive: augmentation spheres overlap too much, or a pseudopotential "
            "fails at this cutoff; check the structure, or use other pseudopotentials"
        )
    s, side = np.sqrt(1 + excess), charges @ root @ mixing
    return side * ((s + 2) / (2 * s * (s + 1) ** 2)) @ side.conj().T - charges / 2


class Projection:
    """Projections are (blocks, rows, spinor size, functions), on the device. Collective within the team of the waves.

    The functions are the projectors of the pseudopotentials, and then those of the Hubbard shells.
    """

    def __init__(self, ions: Ions, waves: PlaneWaves) -> None:
        self.waves = waves
        self._device = device = waves.device
        self._xp = device.xp
        self._pairs = ions.space.pairs
        self._count = ions.projectors.count
        charges = ions.projectors.overlap
        self._phases = self._pairs.phases(np.array([k for k, _ in waves.bases]))
        rows = []
        mixings = []
        for wavevectors in waves.wavevectors:
            betas = ions.projectors.at(wavevectors)
            own, mixing = ions.shells.extend(wavevectors, betas, waves.team) if ions.shells else (betas, None)
            rows.append(own[:, None])
            if mixing is not None:
                mixings.append(mixing.conj() if waves.conjugate else mixing)
        self.rows = Orbitals.of(waves, rows)
        self.has_shells = len(self.rows) > self._count
        self.momenta = ions.projectors.momenta  # the l of the projectors
        self._mixing = self._each_precision(device.put(stack_padded(mixings))) if mixings else None
        self.functions = len(mixings[0]) // waves.spins if mixings else len(self.rows)
        self.has_overlap = charges is not None
        self.has_root = self.has_overlap  # whether its vectors are S^½ ψ
        if charges is not None:
            charges = charges.reshape(2 * [waves.spins * self._count])
            charges = charges.conj() if waves.conjugate else charges
            gram = self.rows.projections(self._betas(64)).mT  # (blocks, rows, betas)
            grams = (np.kron(np.eye(waves.spins), block[: self._count]) for block in device.get(gram))
            root = waves.team.on_first(lambda: np.array([_inverse_root(device, charges, each) for each in grams]))
            self._gram = self._each_precision(gram)
            self._root = self._each_precision(device.put(root))
            self._overlap = self._each_precision(device.put(charges[None]))

    def on_orbitals(self) -> "Projection":
        """The same for vectors that are ψ. What H makes of those is then H ψ."""
        other = copy(self)
        other.has_root = False
        return other

    def _each_precision(self, matrices: Array) -> dict[int, Array]:
        return {bits: self._device.cast(matrices, bits) for bits in COMPLEX}

    def _betas(self, bits: int) -> Orbitals:
        return self.rows.fixed(bits).view(0, self._count)

    def _by_spin(self, projections: Array) -> Array:
        blocks, rows, spins, count = projections.shape
        return self._xp.reshape(projections, (blocks, rows * spins, count))

    def _mixed(self, matrices: Array, projections: Array) -> Array:
        """matrices: (blocks, spins × new functions, spins × functions)."""
        blocks, rows, spins, count = projections.shape
        mixed = self._device.product(self._xp.reshape(projections, (blocks, rows, spins * count)), matrices.mT)
        return self._xp.reshape(mixed, (blocks, rows, spins, matrices.shape[1] // spins))

    def coupling(self, components: np.ndarray, source: "Projection") -> Any:
        """For a potential's matrices, from the orbitals of `source` to these. Conjugated, that is their transpose."""
        if self.waves.conjugate:
            pattern = components, self._pairs.right, self._pairs.left, self._phases
        else:
            pattern = components, self._pairs.left, self._pairs.right, source._phases
        return self._device.coupling(pattern, self.functions)

    def _onto(self, rows: Orbitals, vectors: Orbitals) -> Array:
        return self._xp.reshape(rows.projections(vectors.by_spin()), (*vectors.data.shape[:3], len(rows)))

    def orbitals(self, vectors: Orbitals) -> tuple[Orbitals, Array]:
        """ψ of the vectors, and its projections."""
        bits = vectors.bits
        projections = self._onto(self.rows.fixed(bits), vectors)
        if self.has_root:
            weights = self._by_spin(self._mixed(self._root[bits], projections[..., : self._count]))
            vectors = vectors.copy()
            vectors.by_spin().add_expanded(self._betas(bits), weights)
            projections += self._xp.reshape(self._device.product(weights, self._gram[bits].mT), projections.shape)
        return vectors, projections if self._mixing is None else self._mixed(self._mixing[bits], projections)

    def finish(self, out: Orbitals, weights: Array) -> None:
        """out = S^(−½) (out + Σ weights functions): the adjoint of `orbitals`. It spoils `weights`."""
        xp = self._xp
        bits = out.bits
        if self._mixing is not None:
            weights = self._mixed(xp.conj(self._mixing[bits]).mT, weights)
        if self.has_root:
            projections = self._onto(self._betas(bits), out)
            of_weights = xp.conj(self._device.product(xp.conj(self._by_spin(weights)), self._gram[bits]))
            projections += xp.reshape(of_weights, projections.shape)
            weights[..., : self._count] += self._mixed(self._root[bits], projections)
        out.by_spin().add_expanded(self.rows.fixed(bits), self._by_spin(weights))

    def overlap_weights(self, projections: Array) -> Array:
        """Those of the projectors in (S − 1) ψ, from the projections of ψ. There must be an overlap."""
        return self._mixed(self._overlap[self._device.bits(projections)], projections[..., : self._count])

    def times_overlap(self, orbitals: Orbitals, projections: Array | None = None) -> Orbitals:
        """S ψ. projections: those of ψ, if they are at hand."""
        if not self.has_overlap:
            return orbitals
        betas = self._betas(orbitals.bits)
        weights = self.overlap_weights(self._onto(betas, orbitals) if projections is None else projections)
        products = orbitals.copy()
        products.by_spin().add_expanded(betas, self._by_spin(weights))
        return products

    def duals(self, vectors: Orbitals) -> Orbitals:
        """Those whose plain products with other vectors are the products in which states are orthonormal."""
        return vectors if self.has_root else self.times_overlap(vectors)

    def shell_vectors(self, bits: int) -> Orbitals:
        """The atomic orbitals φ of the Hubbard shells, in each spin. Their rows are S φ, unless S mixes the spins."""
        vectors = self.rows.fixed(bits).view(self._count, len(self.rows)).in_each_spin()
        if self.has_overlap and self._mixing is None:
            betas = self._betas(bits)
            for _ in range(1 if self.has_root else 2):
                weights = self._mixed(self._root[bits], self._onto(betas, vectors))
                vectors.by_spin().add_expanded(betas, self._by_spin(weights))
        return vectors

    def vectors(self, orbitals: Orbitals) -> Orbitals:
        """S^½ ψ: the reverse of `orbitals`, in double precision."""
        if not self.has_overlap:
            return orbitals
        betas = self._betas(64)
        projections = self._onto(betas, orbitals)
        weights = self.overlap_weights(projections)
        of_weights = self._device.product(self._by_spin(weights), self._gram[64][:, : self._count, :].mT)
        projections += self._xp.reshape(of_weights, projections.shape)
        vectors = orbitals.copy()
        vectors.by_spin().add_expanded(betas, self._by_spin(weights + self._mixed(self._root[64], projections)))
        return vectors
