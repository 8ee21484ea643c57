"""Finding the functions of a reduced model on a sample of the wedge.

The model is variational, so they serve on the whole mesh, and on others. Each round forms the density of the present
solution at a few frequencies, and adds the main directions of what the functions lack of it.
"""

from dataclasses import replace

import numpy as np

from aiida_magnon.engine.compressed.couplings import Coupler, Wedge
from aiida_magnon.engine.compressed.functions import Functions, Readouts, change_by_last
from aiida_magnon.engine.compressed.tally import Tally
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.solvers.covariant import average, combine
from aiida_magnon.engine.solvers.problem import Window
from aiida_magnon.engine.terms.augmentation import Augmentation
from aiida_magnon.formats.response import Sector
from aiida_magnon.spectra.models.reduced import solve_sector

_PROBES = 3
_PER_ROUND = 4  # new functions, unless symmetry or the number of drives asks for more
_WIDTH = 1 / 10  # of the window: the least η here, which smooths the sample's few poles


def sample_size(states: int) -> int:
    """k-points, for a basis with so many states."""
    return int(np.clip(1e6 / states**2, 12, 100))


class Search:
    """All methods are collective."""

    def __init__(
        self,
        wedge: Wedge,
        functions: Functions,
        augmentation: Augmentation,
        drives: tuple[np.ndarray, Readouts],
        window: Window,
        world: World,
    ) -> None:
        """drives: the external fields, and the readouts."""
        self._wedge, self._functions, self._augmentation, self._world = wedge, functions, augmentation, world
        self._window, self._readouts = replace(window, eta=max(window.eta, _WIDTH * window.omega_max)), drives[1]
        chunk = wedge.hamiltonian.chunk
        self._jumps = [leg for at in range(0, len(wedge.weights), chunk) for leg in wedge.jumps(slice(at, at + chunk))]
        self._couplings = [np.zeros((len(item.energies), 0), wedge.dtype) for item in self._jumps]
        self.shells = world.on_first(lambda: functions.shells(drives[0], [drives[1][0][1]]))
        self._potentials = drives[0][:0]
        self._take(functions.potentials(self.shells))

    def _take(self, potentials: np.ndarray) -> None:
        coupler = Coupler(self._wedge, [self._augmentation.lower(part) for part in potentials], self._world)
        self._potentials = np.concatenate([self._potentials, potentials])
        self._couplings = [np.hstack(pair) for pair in zip(self._couplings, map(coupler, self._jumps), strict=True)]

        def sector() -> Sector:
            tally = Tally(
                len(self._potentials), self._window.omega_max, self._window.eta, self._wedge.hamiltonian.basis.dtype
            )
            for item, couplings in zip(self._jumps, self._couplings, strict=True):
                tally.add(item.energies, item.signs, couplings)
            return self._functions.sector(self.shells, self._potentials, tally, self._readouts)

        self._sector = self._world.on_first(sector)

    def error(self) -> float:
        """As `change_by_last`, on the sample."""
        return self._world.on_first(lambda: change_by_last(self._sector, self.shells, self._window))

    def _densities(self, z: np.ndarray) -> np.ndarray:
        """The wedge's, (probes, 2, drives, components, length): half the sum and the difference at z and conj(z)."""
        sector, world, drives = self._sector, self._world, len(self.shells[0]) + len(self.shells[1])
        given, z = np.eye(len(self._potentials), drives), np.stack([z, z.conj()], 1)
        induced = world.on_first(lambda: solve_sector(sector, z.ravel(), given)[1])
        totals = (given + np.pad(induced, ((0, 0), (len(self.shells[0]), 0), (0, 0)))).reshape(*z.shape, *given.shape)
        densities = np.zeros((*z.shape, drives, *self._potentials.shape[1:]), complex)
        for probe, drive in list(np.ndindex(len(z), drives))[world.rank :: world.size]:
            pairs = [
                (couplings @ totals[probe, :, :, drive].T) * (item.signs[:, None] / (item.energies[:, None] - z[probe]))
                for item, couplings in zip(self._jumps, self._couplings, strict=True)
            ]
            for side, mixing in enumerate(([0.5, 0.5], [-0.5j, 0.5j])):
                parts = [(pair @ mixing).real if self._functions.reality else pair @ mixing for pair in pairs]
                densities[probe, side, drive] = self._augmentation.complete(self._wedge.density(self._jumps, parts))
        return world.sum(densities)

    def _new_shell(self, densities: np.ndarray) -> np.ndarray:
        functions, sector, drives = self._functions, self._sector, densities.shape[2]
        matrices = sector.operations[:, :drives, :drives]
        matrices = np.where(sector.antiunitary[:, None, None], matrices.conj(), matrices)
        whole = np.array([average(functions.actions, matrices, part) for part in np.concatenate(densities)])
        for kind in (slice(len(self.shells[0])), slice(len(self.shells[0]), None)):
            if (candidates := whole[:, kind]).size:
                candidates /= np.sqrt(max(np.trace(functions.gram(np.concatenate(candidates))).real, 1e-200))
        candidates = functions.orthogonalised(functions.separate(np.concatenate(whole)), self.shells[1:])
        norms, directions = np.linalg.eigh(functions.gram(candidates))
        norms, directions = norms[::-1], directions[:, ::-1]
        kept = min(max(_PER_ROUND, len(self.shells[1])), int(np.count_nonzero(norms > max(1e-3 * norms[0], 1e-12))))
        while 0 < kept < len(norms) and norms[kept] > 0.9 * norms[kept - 1]:  # split no multiplet
            kept += 1
        return functions.covariant(combine(candidates, directions[:, :kept]), self.shells[1:])

    def grow(self) -> bool:
        """False if there is nothing new to add."""
        places = (np.arange(_PROBES) + len(self.shells) * 0.618 % 1) / _PROBES
        densities = self._densities(self._window.omega_max * (2 * places**0.7 - 1) + 1j * self._window.eta)
        shell = self._world.on_first(lambda: self._new_shell(densities))
        if len(shell):
            self.shells = [*self.shells, shell]
            self._take(self._functions.apply(shell))
        return len(shell) > 0
