"""Building the reduced model of one q in plane waves: perturbations, rounds, checkpoints."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aiida_magnon.engine.control import Interrupted
from aiida_magnon.engine.driver.formfactors import with_form_factors
from aiida_magnon.engine.driver.job import Job, headroom_of, window_of
from aiida_magnon.engine.driver.restart import Restart
from aiida_magnon.engine.response.bare import PlaneWaveResponse
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.response.irreducible import irreducible_part
from aiida_magnon.engine.response.perturbations import perturbations_of
from aiida_magnon.engine.response.sites import Sites
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.engine.solvers.basis import Basis
from aiida_magnon.engine.solvers.problem import SOFT, Window
from aiida_magnon.engine.solvers.reduced import ReducedSolver, Responded
from aiida_magnon.formats.checkpoint import PLACES, Checkpoint
from aiida_magnon.formats.response import Ending, ReducedModel, Sector

_WORST_FIRST: tuple[Ending, ...] = ("stopped", "breakdown", "steps", "converged", "exhausted")
_LOWER_BAND = 0.5  # of the assumed one: for magnons below this, the tilts were not solved exactly enough
STALLED = "the reduced solver has reached the limit of its accuracy; raise tolerance or eta"


@dataclass(frozen=True, eq=False)
class ChannelModel:
    sector: Sector
    eta: float  # Ry, the smallest that it holds for
    ending: Ending
    error: float  # of χ
    energy_error: float | None = None


def worst(endings: Iterable[Ending]) -> Ending:
    return min(endings, key=_WORST_FIRST.index)


def joined_model(parts: Sequence[ChannelModel], columns: tuple[int, ...], sites: Sites | None) -> ReducedModel:
    return ReducedModel(
        tuple(part.sector for part in parts),
        columns,
        sites.atoms if sites else (),
        sum(len(part.sector.kernel) for part in parts),
        worst(part.ending for part in parts),
        float(max(part.error for part in parts)),
        parts[0].energy_error,
    )


def _restart(job: Job, channel: Channel, window: Window) -> Restart:
    name = f"reduced-{channel.name}{job.suffix}"
    return Restart(job, name, omega_max=round(window.omega_max, 12), eta=round(window.eta, 12))


def discard_checkpoints(job: Job, channels: Sequence[Channel]) -> None:
    """Collective."""
    window = window_of(job.settings)
    assert window
    for channel in channels:
        _restart(job, channel, window).discard()


class _Reduction:
    """One channel. All methods are collective."""

    def __init__(
        self, job: Job, channel: Channel, sites: Sites | None, window: Window, restart: Restart, room: float
    ) -> None:
        control = job.control
        system = job.equilibrium.system
        self._job = job
        self._channel = channel
        self._restart = restart
        self._stored_sets = 0
        with control.timed("symmetry"):
            part = control.world.on_first(lambda: irreducible_part(system, channel, job.q, job.settings.use_symmetry))
            transitions = Transitions(
                job.equilibrium, part.channel, job.q, part.group, use_teams=True, negligible=window.static_precision
            )
            self._space = transitions.space
            self._symmetry = part.symmetry(self._space)
        job.announce(f"reduced model '{channel.name}'", transitions)
        self._response = PlaneWaveResponse(transitions, window.omega_max, room)
        with control.timed("basis"):
            self._kernel = job.kernel(transitions)
            self._perturbations = perturbations_of(self._space, channel, sites, system.axis)
        # Stored series only serve a run that has all of these in common with theirs.
        self._circumstances = {
            "grid": list(system.cell.grid),
            "symmetry": [self._symmetry.order, bool(self._symmetry.reversal)],
            "headroom": round(headroom_of(window, system), 9),
            "poles": self._response.has_poles,
            "refined": job.equilibrium.is_refined,
        }
        is_at_gamma = np.allclose(job.q, np.rint(job.q))
        self._solver = self._new_solver(replace(window, is_soft=is_at_gamma or window.converges_chi))

    def _new_solver(self, window: Window) -> ReducedSolver:
        basis = Basis(self._space, self._kernel, self._symmetry)
        has_goldstone_mode = not self._job.equilibrium.system.spin_orbit
        return ReducedSolver(self._response, basis, window, self._job.control, has_goldstone_mode)

    def _divided(self) -> Iterator[tuple[str, np.ndarray]]:
        solver = self._solver
        yield PLACES, self._space.places
        for index, (each, responded) in enumerate(zip(solver.basis.sets, solver.responded, strict=True)):
            yield f"{index}/functions", each.functions
            for order in range(responded.tails.shape[1]):
                yield f"{index}/tails/{order}", responded.tails[:, order]

    def save(self, ending: Ending = "stopped") -> None:
        solver = self._solver
        window = solver.window
        sets = zip(solver.basis.sets, solver.responded, strict=True)
        header = {
            "sets": [{"kind": each.kind, "orders": r.tails.shape[1], "bits": r.bits} for each, r in sets],
            "circumstances": self._circumstances,
            "precisions": [window.tolerance, window.precision, window.tilt_precision],
            "band": window.band,
        }
        arrays = [("series", solver.series)]
        self._restart.write(solver.functions, header, arrays, ending != "stopped", dict(self._divided()))

    def _read(self, checkpoint: Checkpoint, name: str) -> np.ndarray:
        def read() -> np.ndarray:
            array = checkpoint[name]
            if array.shape[-1] != self._space.whole_length:
                raise self._restart.foreign("set of Fourier components")
            return array

        return self._space.scattered(read)

    def _series_serve(self, header: dict[str, Any]) -> bool:
        window = self._solver.window
        needed = window.tolerance, window.precision, window.tilt_precision
        is_exact_enough = all(stored <= own for stored, own in zip(header["precisions"], needed, strict=True))
        return self._job.control.world.agree(header["circumstances"] == self._circumstances and is_exact_enough)

    def begin(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is None:
            self._solver.start(self._perturbations)
            return
        header = checkpoint.header
        window = replace(self._solver.window, band=header["band"])
        was_soft = header["precisions"][-1] <= window.static_precision
        self._solver = solver = self._new_solver(replace(window, is_soft=window.is_soft or was_soft))
        read = partial(self._read, checkpoint)
        if self._series_serve(header):
            for index, stored in enumerate(header["sets"]):
                functions = read(f"{index}/functions")
                tails = np.empty(
                    (len(functions), stored["orders"], *functions.shape[1:]), solver.tail_type(stored["kind"])
                )
                for order in range(stored["orders"]):
                    tails[:, order] = read(f"{index}/tails/{order}")
                solver.restore(solver.basis.stored_set(functions, stored["kind"]), Responded(tails, stored["bits"]))
            solver.series = checkpoint["series"]
            solver.basis.read_out_on(self._perturbations)
            self._stored_sets = len(solver.basis.sets)
        else:
            solver.start(self._perturbations)
            for index, stored in enumerate(header["sets"]):
                if stored["kind"] == "correction":
                    solver.adopt(read(f"{index}/functions"))
        self._job.control.say(f"continuing from {header['steps']} functions")

    def _assess(self) -> tuple[Sector, float]:
        """If the magnons turn out far lower than was assumed, start again more exactly."""
        solver = self._solver
        found = solver.assess()
        goal = solver.energy_goal
        if goal is None:
            return found
        window = solver.window
        if goal.band < _LOWER_BAND * window.assumed_band:
            window = replace(window, band=goal.band)
        goes_on = solver.functions < self._job.settings.itermax
        if goal.lowest < SOFT * goal.band and goes_on and not self._job.system.spin_orbit:
            window = replace(window, is_soft=True)
        if window.shift >= solver.window.shift and window.is_soft == solver.window.is_soft:
            return found
        self._solver = self._new_solver(window)
        self._solver.start(self._perturbations)
        for each in solver.basis.sets:
            if each.kind == "correction":
                self._solver.adopt(each.functions)
        return self._solver.assess()

    def _report(self) -> None:
        solver = self._solver
        errors = []
        if solver.chi_goal:
            errors.append(f"error {solver.error:.1e} (wanted {solver.chi_goal.tolerance:.0e})")
        if solver.energy_goal:
            errors.append(f"magnons to {solver.energy_error:.1e} (wanted {solver.energy_goal.tolerance:.0e})")
        self._job.control.say(f"  {solver.functions} functions: {', '.join(errors)}")
        self._job.progress(solver.functions, solver.error if solver.chi_goal else solver.energy_error)

    def _ending(self, last_round: float) -> Ending | None:
        """Why it ends; or None, and then the basis has grown."""
        solver = self._solver
        control = self._job.control
        itermax = self._job.settings.itermax
        if solver.excess <= 1:
            return "converged"
        if solver.functions >= itermax:
            return "steps"
        if control.must_stop(last_round):
            return "stopped"
        if not solver.grow(itermax - solver.functions):
            control.warn("solver_stalled", STALLED)
            return "breakdown"
        return None

    def unassessed(self) -> ChannelModel:
        """The model as it stands, with an unknown error."""
        return ChannelModel(*self._solver.sector(), "steps", np.inf)

    def converge(self, round_start: float) -> ChannelModel:
        control = self._job.control
        try:
            while True:
                control.advanced |= len(self._solver.basis.sets) > self._stored_sets
                if control.advanced and self._restart.is_due(self._solver.functions):
                    self.save()
                sector, eta = self._assess()
                self._report()
                last_round = control.seconds - round_start
                round_start = control.seconds
                if ending := self._ending(last_round):
                    break
        except Interrupted:
            if len(self._solver.basis.drives) == 2:
                self.save()
            raise
        self.save(ending)
        solver = self._solver
        with control.timed("result"):
            sector = with_form_factors(sector, solver.basis, self._channel, solver.window.omega_max)
        return ChannelModel(sector, eta, ending, solver.error, solver.energy_error)


def rigid_model(job: Job, channel: Channel, sites: Sites | None, window: Window, room: float) -> ChannelModel:
    """Collective. That of the perturbations alone, which leaves no checkpoint. The arguments are `reduce_channel`'s."""
    reduction = _Reduction(job, channel, sites, window, _restart(job, channel, window), room)
    reduction.begin(None)
    return reduction.unassessed()


def reduce_channel(job: Job, channel: Channel, sites: Sites | None, window: Window, room: float) -> ChannelModel:
    """Collective. room: bytes on each rank, for what could also be made again at each use."""
    if channel.name == "longitudinal":
        window = window.without_magnons()
    restart = _restart(job, channel, window)
    with restart.open() as checkpoint:
        reduction = _Reduction(job, channel, sites, window, restart, room)
        start = job.control.seconds
        reduction.begin(checkpoint)
    return reduction.converge(start)
