"""Responses whose poles are known: linear spin waves, written as the engine's chains and reduced models (meV)."""

from dataclasses import dataclass, field, replace

import numpy as np

from aiida_magnon.formats.response import Chain, Coarser, Crystal, ReducedModel, Response, Sector
from aiida_magnon.units import MEV_PER_RY


@dataclass
class SpinWaves:
    """χ = u† (z S − M)⁻¹ u over the coordinates (a_1 … a_n, a_1† … a_n†), with M = [[hopping, pairing], [†, *]].

    The first coordinates belong to atoms with the signed `moments` along `axis`; the others do not feel the field.
    """

    hopping: np.ndarray
    moments: tuple = (2.0,)
    pairing: np.ndarray | None = None
    axis: tuple = (0, 0, 1)
    q: tuple = (0.1, 0.0, 0.0)
    matrix: np.ndarray = field(init=False)

    def __post_init__(self):
        hopping = np.atleast_2d(self.hopping).astype(complex)
        pairing = 0 * hopping if self.pairing is None else np.atleast_2d(self.pairing)
        size, atoms = len(hopping), len(self.moments)
        self.matrix = np.block([[hopping, pairing], [pairing.conj().T, hopping.conj()]]) / MEV_PER_RY
        self.signs = np.repeat([1.0, -1.0], size)
        self.direction = np.array(self.axis) / np.linalg.norm(self.axis)
        first = np.cross([0, 1, 0.0] if abs(self.direction[1]) < 0.9 else [1.0, 0, 0], self.direction)
        first /= np.linalg.norm(first)
        local = np.zeros((2 * size, atoms, 3), complex)
        for atom, moment in enumerate(self.moments):
            local[atom, atom] = np.sqrt(abs(moment)) * (first + 1j * np.sign(moment) * np.cross(self.direction, first))
            local[size + atom, atom] = local[atom, atom].conj()
        self.fields = np.hstack([local.sum(axis=1), local.reshape(2 * size, -1)])

    def exact(self, energies):
        """χ in μB²/meV, (n, 3, 3), at complex `energies`, by dense solves."""
        u = self.fields[:, :3]
        shifted = np.multiply.outer(np.asarray(energies) / MEV_PER_RY, np.diag(self.signs)) - self.matrix
        return u.conj().T @ np.linalg.solve(shifted, u[None]) / MEV_PER_RY

    def reduced(self, omega_max=600.0, eta=3.0, columns=(1, 2, 3)):
        size, drives = self.fields.shape
        bare = 0.2  # Ry; the kernel brings these levels down to the magnons
        sector = Sector(
            energies=bare * self.signs,
            signs=self.signs,
            couplings=np.hstack([self.fields, np.eye(size)]),
            series=np.zeros((1, drives + size, drives + size), complex),
            kernel=np.linalg.inv(self.matrix - bare * np.eye(size)),
            operations=np.eye(drives + size, dtype=complex)[None],
            antiunitary=np.array([False]),
            readout=np.eye(drives + size, drives, dtype=complex),
            mirror=None,
        )
        model = ReducedModel((sector,), columns, tuple(range(len(self.moments))), size, "converged", 1e-4)
        return self._response(True, model=model, omega_max=omega_max / MEV_PER_RY, eta=eta / MEV_PER_RY)

    def lanczos(self, columns=(1, 2, 3), crystal=True):
        return self._response(crystal, chains={ipol: self._chain(ipol) for ipol in columns})

    def _chain(self, ipol):
        """Two-sided Lanczos from a random left vector, which works for a singular or indefinite M as well."""
        operator, right = self.signs[:, None] * self.matrix, self.signs * self.fields[:, ipol - 1]
        if (norm := np.linalg.norm(right)) < 1e-12:
            return Chain(
                np.zeros(1, complex), np.zeros(1), np.zeros(1, complex), np.zeros((1, 3), complex), "exhausted"
            )
        left = right.conj() + 0.3 * norm * np.random.default_rng(0).normal(size=len(right)) / np.sqrt(len(right))
        rights, lefts, rows = [right / norm], [left * norm / (left @ right)], []
        while True:
            right, left = operator @ rights[-1], lefts[-1] @ operator
            alpha = lefts[-1] @ right
            for _ in range(2):
                right = right - (np.array(lefts) @ right) @ np.array(rights)
                left = left - (np.array(rights) @ left) @ np.array(lefts)
            if (beta := np.linalg.norm(right)) < 1e-13 or len(rights) == len(right):
                rows.append((alpha, 0, 0))
                break
            rows.append((alpha, beta, left @ right / beta))
            rights.append(right / beta)
            lefts.append(left / rows[-1][2])
        alpha, beta, gamma = np.array(rows).T
        return Chain(alpha, beta.real, gamma, norm * np.array(rights) @ self.fields[:, :3].conj(), "exhausted")

    def _response(self, with_crystal, **parts):
        atoms = len(self.moments)
        positions, moments = np.outer(np.arange(atoms) / atoms, [1, 1, 1]), np.outer(self.moments, self.direction)
        crystal = Crystal(5.0 * np.eye(3), positions, ("Fe",) * atoms, moments, False, "0" * 64)
        return Response(np.array(self.q, float), 5.0, 125.0, 8.0, crystal if with_crystal else None, **parts)


def antiferromagnet(exchange, structure, **options):
    """Two sublattices, with the twofold magnon exchange √(1 − structure²)."""
    return SpinWaves(exchange * np.eye(2), (1.0, -1.0), exchange * structure * np.array([[0, 1], [1, 0]]), **options)


def damped(energy, half_width, spacing=2.0, band=150.0):
    """A ferromagnet's magnon inside a flat band of levels, which gives it `half_width` by the golden rule."""
    levels = energy + np.arange(-band, band + spacing / 2, spacing)
    hopping = np.diag([energy, *levels])
    hopping[0, 1:] = hopping[1:, 0] = np.sqrt(half_width * spacing / np.pi)
    return SpinWaves(hopping)


def on_meshes(waves, meshes):
    """The reduced model of the last of `waves`, with the others as those of the coarser of the cubic `meshes`."""
    *coarse, fine = (each.reduced() for each in waves)
    coarser = [Coarser((n,) * 3, each.model, each.crystal.moments) for each, n in zip(coarse, meshes[:-1], strict=True)]
    return replace(fine, k_mesh=(meshes[-1],) * 3, coarser=tuple(coarser))
