"""What the solvers of one q share: the settings, the ground state, the folder and the progress."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_magnon.engine.control import Control
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.mixing import SELF_CONSISTENT
from aiida_magnon.engine.groundstate.system import System, is_large
from aiida_magnon.engine.groundstate.wanted import TOLERANCE, Wanted
from aiida_magnon.engine.response.bare import FAR
from aiida_magnon.engine.response.kernel import Kernel
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.engine.solvers.problem import Window
from aiida_magnon.formats.settings import DEFAULT_TOLERANCE, EngineSettings
from aiida_magnon.units import MEV_PER_RY

_LEAST_HEADROOM = 0.25  # Ry
_LEAST_WITH_SHELLS = 0.1  # Ry, for a large insulator with U
_ROUGHEST_STATES = 1e-6  # Ry, of their residual


def window_of(settings: EngineSettings) -> Window | None:
    if settings.omega_max is None:
        return None
    eta = settings.eta or settings.omega_max / 200
    energy_tolerance = settings.energy_tolerance
    tolerance = settings.tolerance or energy_tolerance or (DEFAULT_TOLERANCE if settings.solver == "reduced" else 0.0)
    converges_chi = settings.tolerance is not None or energy_tolerance is None
    window = Window(settings.omega_max / MEV_PER_RY, eta / MEV_PER_RY, tolerance, energy_tolerance, converges_chi)
    if settings.basis == "compressed":  # its magnons are broad, and χ to this tolerance places them far better
        return replace(window.without_magnons(), tolerance=min(tolerance, energy_tolerance or np.inf))
    return window if is_interacting(settings) else window.without_magnons()


def headroom_of(window: Window, system: System) -> float:
    """Ry above the occupied bands, up to which the reduced solver takes the transitions one by one.

    Eight windows make its series in ω converge quickly. The least value mostly takes in the empty part of a d shell,
    which would double the steps of the Sternheimer equations: their preconditioner takes such states for high ones.
    A shell with U has `ShellStates` for that. A large insulator, whose empty states are dear, then only keeps a narrow
    gap out of those equations.
    """
    relies_on_shells = bool(system.state.hubbard) and is_large(system.state, system.cell) and not system.is_metal
    return max(FAR * window.omega_max, _LEAST_WITH_SHELLS if relies_on_shells else _LEAST_HEADROOM)


def wanted_states(system: System, settings: EngineSettings) -> list[Wanted]:
    """For each spin. The reduced solver needs more, but less exactly."""
    window = window_of(settings)
    if window is None or settings.solver != "reduced":
        return system.wanted()
    # χ at a Goldstone mode needs exact states. Its energy only needs the filled ones so, as refining leaves them.
    may_be_rough = system.spin_orbit or (settings.refine_density and not window.converges_chi)
    precision = window.precision if may_be_rough else window.static_precision
    return system.wanted(headroom_of(window, system), float(np.clip(precision, TOLERANCE, _ROUGHEST_STATES)))


def density_goal(settings: EngineSettings) -> float:
    """The relative change at which the density is self-consistent enough for the Goldstone modes."""
    window = window_of(settings)
    return max(window.static_precision if window else 0, SELF_CONSISTENT)


def is_interacting(settings: EngineSettings) -> bool:
    return not settings.no_hxc and settings.approximation != "IPA"


@dataclass(frozen=True, eq=False)
class GroundJob:
    """What a checkpoint needs to know of the work on a ground state, which all q share."""

    settings: EngineSettings
    control: Control
    system: System
    q = np.zeros(3)

    @property
    def folder(self) -> Path:
        return self.settings.outdir

    @property
    def identity(self) -> dict[str, Any]:
        mesh = self.system.other_mesh
        return {"k_mesh": mesh and [*mesh.divisions, *mesh.shift], "filling": None, "approximation": None}


@dataclass(frozen=True, eq=False)
class Job:
    settings: EngineSettings
    equilibrium: Equilibrium
    q: np.ndarray  # (3,) crystal coordinates
    folder: Path
    progress: Callable[[int, float | None], None]  # collective: steps, and the error if it is known
    suffix: str = ""  # of the names of its checkpoints, if they share the folder with those of another mesh

    @property
    def control(self) -> Control:
        return self.equilibrium.control

    @property
    def system(self) -> System:
        return self.equilibrium.system

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint depends on beside pw.x's files and the settings. All is None for the state as read."""
        system = self.equilibrium.system
        replaced = system.occupations.replaces or self.equilibrium.occupations.replaces
        mesh = system.other_mesh
        return {"k_mesh": mesh and [*mesh.divisions, *mesh.shift], "filling": replaced and "gaussian in the gap"}

    def kernel(self, transitions: Transitions) -> Kernel | None:
        if not is_interacting(self.settings):
            return None
        return Kernel(self.equilibrium.model.terms, transitions.space, transitions.channel.pauli)

    def announce(self, name: str, transitions: Transitions) -> None:
        self.control.say(
            f"{name}: {len(transitions.points)} of {len(self.equilibrium.system.mesh)} k-points "
            f"({len(transitions.group)} operations), {transitions.orbitals} orbitals in {len(transitions.plan)} batches"
        )
