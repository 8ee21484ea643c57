"""The response at a q that symmetry relates to a computed one, with no further work for the engine.

χ(R q, z) = S χ(q, ±z) Sᵀ     for an operation that turns the spins by S; −z if it reverses time
χ(−q, z) = conj χ(q, −conj z)     since the fields are real
"""

from dataclasses import replace

import numpy as np

from aiida_magnon.errors import InputError
from aiida_magnon.formats.response import Chain, Crystal, Induced, ReducedModel, Response, Sector, Symmetry
from aiida_magnon.spectra.models.qmesh import images
from aiida_magnon.spectra.models.symmetry import NO_SYMMETRY, permutation

_SAME = 1e-6


def usable_symmetry(response: Response) -> Symmetry:
    """The operations that give the columns of χ that the response holds from those same columns."""
    symmetry = response.symmetry or NO_SYMMETRY
    if response.model is None:  # each chain must turn into one other
        held = np.array(list(response.chains)) - 1
        kept = (np.abs(symmetry.spins[:, held][:, :, held]).max(axis=2) > 1 - _SAME**2).all(axis=1)
    else:
        mask = np.isin([1, 2, 3], response.model.columns)
        kept = np.abs(symmetry.spins[:, mask][:, :, ~mask]).max(axis=(1, 2), initial=0) < _SAME
    return Symmetry(symmetry.rotations[kept], symmetry.translations[kept], symmetry.spins[kept])


def image_at(response: Response, q: np.ndarray) -> Response:
    """`q`, (3,) in crystal coordinates, must be an image of the response's own, and not only up to a G."""
    crystal, symmetry = response.crystal, usable_symmetry(response)
    assert crystal is not None
    own = crystal.cell @ response.q / (2 * np.pi)
    found = np.argwhere(np.abs(images(own[None], symmetry.rotations)[0] - q).max(axis=-1) < _SAME)
    if not len(found):
        raise InputError(f"no symmetry of the ground state takes q = {own.round(6)} to {q}; compute that q")
    index, opposite = found[0]
    move = _Move(crystal, symmetry.rotations[index], symmetry.translations[index], symmetry.spins[index], opposite)
    return replace(
        response,
        q=2 * np.pi * np.linalg.solve(crystal.cell, q),
        chains=dict(sorted(move.chain(ipol, chain) for ipol, chain in response.chains.items())),
        model=response.model and move.model(response.model),
        coarser=tuple(replace(each, model=move.model(each.model)) for each in response.coarser),
    )


class _Move:
    """One operation, followed by q → −q if `opposite`."""

    def __init__(
        self, crystal: Crystal, rotation: np.ndarray, translation: np.ndarray, spin: np.ndarray, opposite: bool
    ) -> None:
        self._rotation, self._translation, self._spin, self._opposite = rotation, translation, spin, opposite
        self._atoms = permutation(crystal, rotation, translation)
        self._time = -1 if opposite != (np.linalg.det(spin) < 0) else 1

    def _conjugated(self, values: np.ndarray) -> np.ndarray:
        return values.conj() if self._opposite else values

    def chain(self, ipol: int, chain: Chain) -> tuple[int, Chain]:
        """−z turns T into −T, and alternating signs on the steps make β positive again."""
        column = int(np.abs(self._spin[:, ipol - 1]).argmax())
        signs = np.sign(self._spin[column, ipol - 1]) * self._time ** np.arange(1, len(chain.alpha) + 1)
        alpha, gamma, zeta = map(self._conjugated, (chain.alpha, chain.gamma, chain.zeta))
        return column + 1, replace(
            chain, alpha=self._time * alpha, gamma=gamma, zeta=signs[:, None] * zeta @ self._spin.T
        )

    def model(self, model: ReducedModel) -> ReducedModel:
        sites = np.array(model.sites, int)
        places = np.eye(1 + len(sites))
        places[1:, 1:] = sites[:, None] == self._atoms[sites]
        fields = np.kron(places, self._spin)
        return replace(model, sectors=tuple(self._sector(sector, fields) for sector in model.sectors))

    def _sector(self, sector: Sector, fields: np.ndarray) -> Sector:
        turned, time = self._conjugated, self._time
        return replace(
            sector,
            energies=time * sector.energies,
            signs=time * sector.signs,
            couplings=turned(sector.couplings),
            series=turned(sector.series) * time ** np.arange(len(sector.series))[:, None, None],
            kernel=turned(sector.kernel),
            operations=turned(sector.operations),
            readout=turned(sector.readout) @ fields.T,
            mirror=None if sector.mirror is None else turned(sector.mirror) @ fields.T,
            induced=sector.induced and self._induced(sector.induced),
        )

    def _induced(self, induced: Induced) -> Induced:
        miller = induced.miller @ np.rint(np.linalg.inv(self._rotation)).astype(int)
        densities = induced.densities * np.exp(-2j * np.pi * miller @ self._translation)
        return replace(
            induced,
            miller=(-miller if self._opposite else miller).astype(induced.miller.dtype),
            densities=self._conjugated(densities).astype(induced.densities.dtype),
            projection=self._conjugated(induced.projection),
            spin=self._conjugated(induced.spin) @ self._spin.T,
        )
