"""`omega_max = 'auto'`: one window for all q of a run, from rough magnons at the corners of the zone.

At each corner the solver takes only the rigid tilts of the atoms, which put a magnon 10 to 20 % too high.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.linalg

from aiida_magnon.costs.sizes import PROBED_MAGNONS
from aiida_magnon.engine.control import Control, Interrupted
from aiida_magnon.engine.crystal.symmetry import star_keys
from aiida_magnon.engine.driver.compression import CompressedRun
from aiida_magnon.engine.driver.job import GroundJob, Job, window_of
from aiida_magnon.engine.driver.meshsums import MeshSums
from aiida_magnon.engine.driver.reduction import joined_model, reduce_channel
from aiida_magnon.engine.driver.restart import Restart
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.response.bare import FAR
from aiida_magnon.engine.response.columns import reduced_channels
from aiida_magnon.engine.response.sites import Sites, atomic_moments
from aiida_magnon.engine.solvers.reduced import UNDAMPED
from aiida_magnon.errors import SolverError
from aiida_magnon.formats.response import ReducedModel
from aiida_magnon.formats.settings import EngineSettings, with_trial_window
from aiida_magnon.spectra.models.pencil import static_stiffness
from aiida_magnon.units import MEV_PER_RY

_ROUGH = 0.05  # the tolerance of a probe
_BROAD = 0.1  # its η in windows, which keeps it away from a metal's Stoner pairs
_OF_THE_GAP = 0.95 / FAR  # a probe's window, beyond which no transition is far
_NARROWEST_PROBE = 20.0  # meV; a narrower window asks for ever more exact solves
_MARGIN = 1.3  # over the highest magnon, for what lies between the corners
_LINE_WIDTHS = 20  # of a given η, that the window holds at least
_NARROWEST = 1.0  # meV; below it the noise of the ground state would set the window
_ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)  # the windows, in each decade
_STEP = 10.0  # meV, of a window that the gap limits; one is left free, since the gap moves as the density is refined
_G_FACTOR = 2
_SMALL_MOMENT = 0.5  # of the largest
_FOLLOWS = 500.0  # meV: a small moment that would precess faster is induced by its neighbours, and has no magnon


def probe_settings(settings: EngineSettings, is_metal: bool) -> EngineSettings:
    """Those of the probes, which write nothing and stop after the tilts."""
    trial = with_trial_window(settings, is_metal)
    assert trial.omega_max
    return replace(
        trial,
        solver="reduced",
        ipol=0,
        itermax=1,
        eta=_BROAD * trial.omega_max,
        tolerance=None,
        energy_tolerance=_ROUGH,
        restart=False,
        disk_io="none",
    )


def _far_below(gap: float, probing: EngineSettings) -> EngineSettings:
    """A probe is static, so its window may be so narrow that no transition is a pole, which spares their couplings.

    gap: meV.
    """
    assert probing.omega_max
    window = _OF_THE_GAP * gap
    if not _NARROWEST_PROBE <= window < probing.omega_max:
        return probing
    return replace(probing, omega_max=window, eta=_BROAD * window)


def _corners(system: System, settings: EngineSettings, sites: int) -> np.ndarray:
    """(q, 3): the points of the k-mesh next to G/2, the farthest first, and one of each star."""
    divisions = np.array(settings.k_mesh or system.state.divisions or (2, 2, 2))
    points = system.cell.nearest_image(np.array(list(product((0, 1), repeat=3))) * (divisions // 2) / divisions)
    points = points[np.sort(np.unique(star_keys(system.group, points), return_index=True)[1])]
    order = np.argsort(-system.cell.squares(points).round(8), kind="stable")
    if len(order) > 1:
        order = order[:-1]  # Γ
    return points[order[: math.ceil(PROBED_MAGNONS / sites)]]


def _tilts(moment: np.ndarray) -> np.ndarray:
    """(3, 2): two directions that make a right-handed frame with the moment."""
    first = scipy.linalg.null_space(moment[None])[:, 0]
    return np.column_stack([first, np.cross(moment, first) / np.linalg.norm(moment)])


def highest_magnon(model: ReducedModel, moments: np.ndarray, eta: float) -> float:
    """meV, as `eta`. moments: (atoms, 3) μB.

    It is adiabatic, from the stiffness and the moments alone, so a metal's damping does not enter. An antiferromagnet's
    magnon can be soft at a corner, so the precession of each moment among fixed others counts too.
    """
    moments = moments[list(model.sites)]
    sizes = np.linalg.norm(moments, axis=1)
    tilts = scipy.linalg.block_diag(*map(_tilts, moments))

    def frequencies(is_own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of all modes of these sites, and that of each site alone."""
        stiffness = static_stiffness(model, tilts[:, is_own.repeat(2)], eta)
        torque = _G_FACTOR * np.kron(np.diag(sizes[is_own]), [[0, 1], [-1, 0]])
        alone = _G_FACTOR * sizes[is_own] * stiffness.diagonal().reshape(-1, 2).mean(axis=1)
        return np.abs(np.linalg.eigvals(torque @ stiffness)), np.abs(alone)

    alone = frequencies(np.ones(len(sizes), bool))[1]
    is_induced = (sizes < _SMALL_MOMENT * sizes.max()) & (alone > _FOLLOWS)
    return float(np.concatenate(frequencies(~is_induced)).max())


def window_above(top: float, gap: float, eta: float | None) -> float:
    """All in meV. top: the estimate of the highest magnon. gap: that of the bands, which is 0 in a metal.

    A window that comes near the gap costs several times as much. The margin is given up to avoid that, since so near
    the gap the estimate, which is adiabatic, is itself far too high.
    """
    narrowest = max(_LINE_WIDTHS * (eta or 0), _NARROWEST)
    least = max(_MARGIN * top, narrowest)
    decade = 10 ** math.floor(math.log10(least))
    window = next(round(step * decade, 1) for step in _ROUND if step * decade >= least)
    undamped = _STEP * (np.floor(gap / UNDAMPED / _STEP) - 1)
    return float(undamped if max(top, narrowest) <= undamped < window else window)


def _probe(job: Job, sites: Sites, compressed: CompressedRun | None, spare_bytes: float) -> ReducedModel:
    window = window_of(job.settings)
    assert window
    channels, columns = job.control.world.on_first(lambda: reduced_channels(job.system, job.settings.ipol))
    if compressed:
        (part,) = MeshSums(job, compressed, window).solve(channels[0])
    else:
        part = reduce_channel(job, channels[0], sites, window, spare_bytes)
        job.equilibrium.forget_off_mesh()
    if part.ending == "stopped":
        raise Interrupted
    return joined_model([part], columns, sites)


@contextmanager
def _without_clock(control: Control) -> Iterator[None]:
    """The probes leave no checkpoint, so restarts would never get past them if the clock could stop them."""
    max_seconds = control.max_seconds
    advanced = control.advanced
    control.max_seconds = math.inf
    try:
        yield
    finally:
        control.max_seconds = max_seconds
        control.advanced = advanced


def probed_scales(
    probing: EngineSettings, equilibrium: Equilibrium, compressed: CompressedRun | None, spare_bytes: float
) -> tuple[float, float]:
    """Collective. The highest magnon at the corners and the gap, in meV. A compressed basis has its coarsest mesh."""
    control = equilibrium.control
    gap = control.world.agree(0.0 if compressed else float(equilibrium.gap * MEV_PER_RY))
    probing = _far_below(gap, probing)
    eta = probing.eta
    assert eta
    if compressed:
        compressed = replace(
            compressed, solutions=compressed.solutions[:1], states=compressed.states[:1], sites=compressed.sites[:1]
        )
        probing = replace(probing, k_mesh=probing.k_mesh and compressed.solutions[0].mesh.divisions)
    model = compressed.solutions[0].hamiltonian.model if compressed else equilibrium.model
    sites = compressed.sites[0] if compressed else Sites(model)
    moments = atomic_moments(model)
    tops = []
    with control.aside(), _without_clock(control):
        for q in control.world.on_first(lambda: _corners(equilibrium.system, probing, len(sites.atoms))):
            job = Job(probing, equilibrium, q, probing.outdir, lambda steps, error: None)
            tops.append(highest_magnon(_probe(job, sites, compressed, spare_bytes), moments, eta))
    return control.world.agree(float(np.max(tops))), gap


def with_window(job: GroundJob, find_scales: Callable[[], tuple[float, float]]) -> EngineSettings:
    """Collective. The job's settings with a number as `omega_max`. A restart keeps the number of the first run."""
    restart = Restart(job, "window")
    with restart.open(quietly=True) as checkpoint:
        stored = None if checkpoint is None else checkpoint.header
    if stored is None:
        top, gap = find_scales()
        if not np.isfinite(top):
            raise SolverError("omega_max = 'auto' finds no magnon; give the window in meV")
        restart.write(0, {"top": top, "gap": gap}, [], False)
    else:
        top = stored["top"]
        gap = stored["gap"]
    omega_max = window_above(top, gap, job.settings.eta)
    job.control.say(f"the magnons reach about {top:.3g} meV: omega_max = {omega_max:g} meV")
    return replace(job.settings, omega_max=omega_max)
