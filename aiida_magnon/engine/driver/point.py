"""Solving one q, and writing its result."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aiida_magnon.engine.crystal.symmetry import small_group
from aiida_magnon.engine.driver.between import is_metal, symmetry_of
from aiida_magnon.engine.driver.chains import ChainRun, StepClock
from aiida_magnon.engine.driver.job import Job, is_interacting, window_of
from aiida_magnon.engine.driver.reduction import reduce_channel, saved_error
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.response.columns import chain_tasks, requested_columns, sector_channels
from aiida_magnon.engine.response.sites import Sites
from aiida_magnon.engine.solvers.reduced import Window
from aiida_magnon.errors import FileError
from aiida_magnon.formats.coefficients import write_coefficients
from aiida_magnon.formats.report import PointReport, coefficient_path, result_path
from aiida_magnon.formats.response import Chain, Crystal, Ending, ReducedModel, Response
from aiida_magnon.formats.result import read_response, write_response
from aiida_magnon.units import MEV_PER_RY

_WORST_FIRST: tuple[Ending, ...] = ("stopped", "breakdown", "steps", "converged", "exhausted")


def _worst(endings: Iterable[Ending]) -> Ending:
    return min(endings, key=_WORST_FIRST.index)


def _write(job: Job, crystal: Crystal, **content: Any) -> None:
    system, prefix, window = job.equilibrium.system, job.settings.prefix, window_of(job.settings)
    response = Response(job.q @ system.cell.reciprocal, system.state.alat, system.cell.volume, system.state.electrons)
    response = replace(response, omega_max=window.omega_max, eta=window.eta) if window else response
    response = replace(response, crystal=crystal, warnings=tuple(job.control.warnings), **content)

    response = replace(response, symmetry=symmetry_of(system), metal=is_metal(system.state))

    def write() -> None:
        for ipol in response.chains:
            write_coefficients(coefficient_path(job.folder, prefix, ipol), response, ipol)
        write_response(result_path(job.folder, prefix), response)

    job.control.world.on_first(write)


def solve_lanczos(job: Job, crystal: Crystal, clock: StepClock, spare_bytes: float) -> PointReport:
    system, world, chains = job.equilibrium.system, job.control.world, dict[int, Chain]()
    group = world.on_first(lambda: small_group(system.group, job.q))

    def publish(columns: dict[int, Chain]) -> None:
        chains.update(columns)
        _write(job, crystal, chains=dict(sorted(chains.items())))

    endings: list[Ending] = []
    for task in world.on_first(lambda: chain_tasks(system, group, requested_columns(system, job.settings.ipol))):
        stop = "stopped" in endings or job.control.must_stop()
        endings.append("stopped" if stop else ChainRun(job, task, group, publish).run(clock, spare_bytes))
    errors = [chain.error for chain in chains.values() if chain.error is not None]
    steps = max((len(chain.alpha) for chain in chains.values()), default=0)
    return PointReport(_worst(endings), steps, max(errors, default=None))


def _finished_model(
    job: Job, channels: Sequence[Channel], columns: Sequence[int], window: Window
) -> ReducedModel | None:
    """The result of an earlier run, if the checkpoints show that it is the one asked for."""
    error = max(saved_error(job, channel, window) for channel in channels)

    def read() -> ReducedModel | None:
        with suppress(FileError):
            response = read_response(result_path(job.folder, job.settings.prefix))
            model = response.model if response.symmetry else None  # the first release kept no form factors
            if model and model.error == error and list(model.columns) == list(columns):
                return model
        return None

    return job.control.world.on_first(read) if error <= window.tolerance else None


def solve_reduced(job: Job, crystal: Crystal) -> PointReport:
    system, world, window = job.equilibrium.system, job.control.world, window_of(job.settings)
    assert window
    channels, columns = world.on_first(lambda: sector_channels(system, requested_columns(system, job.settings.ipol)))
    group = world.on_first(lambda: small_group(system.group, job.q))
    if model := _finished_model(job, channels, columns, window):
        job.control.say("already converged")
        return PointReport(model.ending, model.functions, model.error)
    sites = Sites(job.equilibrium.model) if is_interacting(job.settings) else None
    parts = []
    for channel in channels:
        parts.append(reduce_channel(job, channel, group, sites, window))
        if parts[-1][2] == "stopped" and len(parts) < len(channels):
            return PointReport("stopped", len(parts[-1][0].kernel))
    sectors, floors, endings, errors = zip(*parts, strict=True)
    functions = sum(len(sector.kernel) for sector in sectors)
    model = ReducedModel(sectors, columns, sites.atoms if sites else (), functions, _worst(endings), float(max(errors)))
    _write(job, crystal, model=model, eta=max(floors))
    job.control.say(
        f"reduced model of {functions} functions, for |ω| ≤ {window.omega_max * MEV_PER_RY:g} meV; "
        f"estimated error {model.error:.1e} at η = {max(floors) * MEV_PER_RY:.3g} meV"
    )
    return PointReport(model.ending, functions, model.error)
