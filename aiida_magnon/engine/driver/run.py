"""A whole run: read, plan, solve the ground state once, then each q, with the report kept up to date."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aiida_magnon import ENGINE_REVISION, __version__
from aiida_magnon.engine.control import Control, Interrupted
from aiida_magnon.engine.driver import memory
from aiida_magnon.engine.driver.chains import StepClock
from aiida_magnon.engine.driver.coarser import CoarserMeshes
from aiida_magnon.engine.driver.compression import CompressedRun, prepare
from aiida_magnon.engine.driver.job import GroundJob, Job, density_goal, wanted_states
from aiida_magnon.engine.driver.meshes import on_wanted_mesh, wanted_equilibrium
from aiida_magnon.engine.driver.planning import Planner
from aiida_magnon.engine.driver.point import solve_compressed, solve_lanczos, solve_reduced
from aiida_magnon.engine.driver.publishing import described
from aiida_magnon.engine.driver.sizing import parts_at
from aiida_magnon.engine.driver.window import probe_settings, probed_scales, with_window
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.response.plan import state_requests
from aiida_magnon.engine.response.sites import atomic_moments
from aiida_magnon.errors import MagnonError, WriteError
from aiida_magnon.formats.caveats import invalidating
from aiida_magnon.formats.iron_group import GGA_WARNING, ground_state_needs_lsda
from aiida_magnon.formats.report import PointReport, Report, point_folder, report_path, write_report
from aiida_magnon.formats.response import Crystal
from aiida_magnon.formats.settings import EngineSettings, with_trial_window


class InvalidResultError(MagnonError):
    """A result is complete, but it is no magnon spectrum of the crystal."""

    kind = "invalid"


class Run:
    """All methods are collective."""

    def __init__(self, settings: EngineSettings, control: Control) -> None:
        self.settings = settings
        self.control = control
        self.world = control.world
        points = [PointReport() for _ in range(len(settings.q_list) or 1)]
        self.report = Report(points=points, engine_version=__version__, revision=ENGINE_REVISION)
        self.clock = StepClock()
        self._compressed_run: CompressedRun | None = None
        self._warnings: dict[str, None] = {}

    def write_report(self) -> None:
        self._warnings |= dict.fromkeys(self.control.warnings)
        peak = max(self.world.gather(memory.peak())) / 1e6
        self.report = replace(
            self.report, seconds=self.control.seconds, memory_peak=peak, warnings=list(self._warnings)
        )
        self.report.timings = dict(self.control.timings)
        path = report_path(self.settings.outdir, self.settings.prefix)
        self.world.on_first(lambda: write_report(path, self.report))

    def execute(self) -> None:
        """Raises the first error, after the other q-points have had their turn.

        If all are done but a result is not valid, that is the error, and the report says 'finished'.
        """
        try:
            failures = self._solve_all()
        except Interrupted:
            failures = []
        except MagnonError as error:
            failures = [error]
        report = self.report
        for point in report.points:
            point.state = "stopped" if point.state == "running" else point.state
        unfinished = any(point.state in ("waiting", "stopped") for point in report.points)
        report.state = "failed" if failures else "stopped" if unfinished else "finished"
        if failures:
            report.error_kind, report.error_message = failures[0].kind, str(failures[0])
        try:
            self.write_report()
        except WriteError as error:
            failures.append(error)
        if failures:
            raise failures[0]
        if unfinished:
            self.control.say("stopped before the end; set restart = .true. to go on", 0)
        stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in self.control.timings.most_common())
        self.control.say(f"seconds by stage: {stages}")
        self.control.say(f"CPU time of all ranks: {sum(self.world.gather(time.process_time())):.1f} s")
        self.control.say(
            f"wall time: {self.control.seconds:.1f} s, peak memory: {self.report.memory_peak:.0f} MB per rank", 0
        )
        if self.clock.steps:
            self.control.say(f"seconds per step: {self.clock.mean:.4g}", 0)
        if not unfinished and (causes := invalidating(self._warnings)):
            raise InvalidResultError(f"the results are written, but not valid: {causes[0]}")

    def _equilibrium(self, system: System, first_q: np.ndarray, spare: float) -> Equilibrium:
        """On the wanted mesh, in plane waves. Afterwards the window is known."""
        control = self.control
        if self.settings.finds_window and self.settings.solver != "reduced":  # chains need a ground state of their own
            probing = probe_settings(self.settings, system.is_metal)
            self._find_window(system, lambda: wanted_equilibrium(system, probing, control, []), spare)
        settings = with_trial_window(self.settings, system.is_metal)
        part = parts_at(system, settings, first_q)[0]
        equilibrium = wanted_equilibrium(system, settings, control, state_requests(part.channel, part.points, first_q))
        if self.settings.finds_window:
            self._find_window(system, lambda: equilibrium, spare)
            equilibrium.tighten(wanted_states(equilibrium.system, self.settings), density_goal(self.settings))
        equilibrium.check_gap()
        return equilibrium

    def _compressed_equilibrium(self, system: System, spare: float) -> Equilibrium:
        """pw.x's. Afterwards the compressed basis is made, and the window is known."""
        self._compressed_run = run = prepare(system, with_trial_window(self.settings, True), self.control, spare)
        if self.settings.finds_window:
            self._find_window(system, lambda: run.checked, spare)
        return run.checked

    def _find_window(self, system: System, equilibrium: Callable[[], Equilibrium], spare: float) -> None:
        probing = probe_settings(self.settings, system.is_metal)
        job = GroundJob(self.settings, self.control, on_wanted_mesh(system, self.settings))
        self.settings = with_window(job, lambda: probed_scales(probing, equilibrium(), self._compressed_run, spare))

    def _solve_all(self) -> list[MagnonError]:
        settings = self.settings
        control = self.control
        plan = Planner(settings, control).plan()
        self.report.memory_estimate = plan.estimate.megabytes_per_rank
        if plan.refusal:
            raise plan.refusal
        system = plan.system
        points = plan.points
        self.report = described(self.report, settings, system.state.digest, points)
        if ground_state_needs_lsda(system.state):
            control.warn("gga_iron_group", GGA_WARNING)
        self.write_report()
        if settings.basis == "compressed":
            equilibrium = self._compressed_equilibrium(system, plan.spare)
        else:
            equilibrium = self._equilibrium(system, points[0], plan.spare)
        state = system.state
        common_warnings = list(control.warnings)
        moments = atomic_moments(
            self._compressed_run.solutions[-1].hamiltonian.model if self._compressed_run else equilibrium.model
        )
        crystal = Crystal(state.cell, state.positions, state.labels, moments, system.spin_orbit, state.digest)

        meshes = CoarserMeshes(system, equilibrium, self.settings)
        failures: list[MagnonError] = []
        for index, q in enumerate(points):
            control.say(f"q {index + 1} of {len(points)}: crystal coordinates {' '.join(f'{x:.6f}' for x in q)}")
            control.warnings = list(common_warnings)
            try:
                point = self._solve_point(equilibrium, meshes, crystal, index, q, plan.spare)
            except WriteError:
                raise
            except MagnonError as error:
                failures.append(error)
                point = PointReport("failed", kind=error.kind, message=str(error))
                control.say(f"q {index + 1} failed: {error}", int(len(points) == 1) * 2)
            self.report.points[index] = point
            self.write_report()
            equilibrium.forget_off_mesh()
            if point.state == "stopped" or control.must_stop():
                break
        return failures

    def _solve_point(
        self, equilibrium: Equilibrium, meshes: CoarserMeshes, crystal: Crystal, index: int, q: np.ndarray, spare: float
    ) -> PointReport:
        settings = self.settings
        start = self.control.seconds

        def progress(steps: int, error: float | None) -> None:
            self.report.points[index] = PointReport("running", steps, error, self.control.seconds - start)
            self.write_report()

        progress(0, None)
        job = Job(settings, equilibrium, q, point_folder(settings.outdir, index if settings.q_list else None), progress)
        if self._compressed_run:
            point = solve_compressed(job, crystal, self._compressed_run)
        elif settings.solver == "reduced":
            point = solve_reduced(job, crystal, meshes, spare)
        else:
            point = solve_lanczos(job, crystal, meshes, self.clock, spare)
        return replace(point, seconds=self.control.seconds - start)
