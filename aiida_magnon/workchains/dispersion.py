"""From a crystal structure to a magnon dispersion."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, if_, while_
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_magnon.calculations import functions
from aiida_magnon.calculations.engine import made_by_pw
from aiida_magnon.calculations.exit_codes import (
    CLEANED,
    failed_points,
    is_refusal,
    refusal,
)
from aiida_magnon.calculations.parameters import engine_settings
from aiida_magnon.calculations.qpoints import first_places, is_mesh, list_qpoints
from aiida_magnon.data.dispersion import point_key
from aiida_magnon.errors import MagnonError
from aiida_magnon.workchains import groundstate, reuse, stars
from aiida_magnon.workchains.base import MagnonBaseWorkChain
from aiida_magnon.workchains.cleaning import clean_folders
from aiida_magnon.workchains.hubbard import card_was_skipped
from aiida_magnon.workchains.plan import planned_kmesh
from aiida_magnon.workchains.ports import define_inputs, define_outputs
from aiida_magnon.workchains.protocols.dispersion import DispersionProtocol
from aiida_magnon.workchains.refinement import next_refinement
from aiida_magnon.workchains.throttle import WaitForAnyWorkChain

_PW_NOT_CONVERGED = (410, 710)  # exit codes of `PwCalculation`
_SPECTRA_PER_STEP = 10  # so that hundreds of reused q-points do not hold up a daemon worker


class MagnonDispersionWorkChain(DispersionProtocol, WaitForAnyWorkChain):
    """Compute the ground state, the spin response at each q, the spectra, and the dispersion."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_inputs(spec)
        define_outputs(spec)
        spec.outline(
            cls.setup,
            if_(cls.needs_ground_state)(cls.find_ground_state),
            while_(cls.needs_ground_state)(
                cls.run_scf,
                cls.inspect_scf,
            ),
            cls.plan_qpoints,
            while_(cls.has_open_qpoints)(
                cls.inspect_responses,
                cls.run_responses,
                cls.compute_spectra,
            ),
            cls.results,
        )

    def setup(self) -> None:
        """List the q-points. A q that comes twice, as Γ does on a path, is computed at its first place only."""
        structure, qpoints = self.inputs.structure, self.inputs.get("qpoints")
        if qpoints is None:
            spacing = {name: self.inputs.get(f"q_{name}") for name in ("distance", "divisions")}
            if spacing["divisions"] is None and (kmesh := planned_kmesh(self.inputs)) is not None:
                spacing["kmesh"] = orm.List(list(kmesh))
            qpoints = functions.create_qpoints_from_path(structure, self.inputs.q_path, **spacing)
        elif is_mesh(qpoints):
            qpoints = functions.create_qpoints_from_mesh(structure, qpoints)
        self.out("qpoints", qpoints)
        self.ctx.qpoints = qpoints
        self.ctx.parent_folder = self.inputs.get("parent_folder")
        self.ctx.refusal = None

    def needs_ground_state(self) -> bool:
        return self.ctx.parent_folder is None

    def _scf_inputs(self) -> dict[str, Any]:
        inputs = self.exposed_inputs(PwBaseWorkChain, "scf", agglomerate=False)
        inputs["pw"] = {**inputs["pw"], "structure": self.inputs.structure}
        return inputs

    def find_ground_state(self) -> None:
        """Take the ground state of an earlier run with the same inputs."""
        if self.inputs.reuse and (scf := reuse.find_ground_state(reuse.fingerprint(self._scf_inputs()))) is not None:
            self.report(f"reusing the ground state of PwBaseWorkChain<{scf.pk}>")
            self.ctx.parent_folder = scf.outputs.remote_folder

    def run_scf(self) -> None:
        """Run pw.x. It comes to a second time only if the cache returned a folder that is gone."""
        inputs = self._scf_inputs()
        inputs["metadata"] = {"call_link_label": "scf"}
        metadata = inputs["pw"]["metadata"] = _thaw(inputs["pw"]["metadata"])
        metadata["options"].setdefault("environment_variables", {}).setdefault("OMP_NUM_THREADS", "1")
        if "scf" in self.ctx:
            metadata["disable_cache"] = True
        scf = self.submit(PwBaseWorkChain, **inputs)
        scf.base.extras.set(reuse.FINGERPRINT, reuse.fingerprint(inputs))
        self.report(f"launching PwBaseWorkChain<{scf.pk}>")
        self.to_context(scf=scf)

    def inspect_scf(self) -> ExitCode | None:
        scf = self.ctx.scf
        if not scf.is_finished_ok:
            jobs = [node for node in scf.called if isinstance(node, orm.CalcJobNode)]
            last: Any = max(jobs, key=lambda job: job.ctime, default=scf)
            if last.exit_status in _PW_NOT_CONVERGED:
                return _not_converged(last)
            reason = last.exit_message or f"it was {last.process_state.value}"
            return self.exit_codes.ERROR_SUB_PROCESS_FAILED_SCF.format(message=f"{reason} (process {last.pk})")
        folder = scf.outputs.remote_folder
        caching = folder.creator.base.caching
        if caching.is_created_from_cache and (problem := groundstate.problem_of(folder)):
            self.report(f"the cache returned a ground state, but {problem}; running pw.x again")
            caching.is_valid_cache = False
            orm.load_node(caching.get_cache_source()).base.caching.is_valid_cache = False
            return None
        if self.inputs.clean_workdir:
            caching.is_valid_cache = False  # no other run may come to rely on this folder
        self.ctx.parent_folder = folder
        return None

    def plan_qpoints(self) -> ExitCode | None:
        """Check the ground state, take what earlier runs have done, and queue the rest."""
        folder = self.ctx.parent_folder
        self.out("parent_folder", folder)
        if made_by_pw(folder):
            if "output_parameters" in folder.creator.outputs:
                self.out("scf_parameters", folder.creator.outputs.output_parameters)
            if folder.creator.exit_status in _PW_NOT_CONVERGED:
                return _not_converged(folder.creator)
            if card_was_skipped(folder.creator):
                cause = f"the pw.x of process {folder.creator.pk} is older than 7.1, and ran without the structure's U"
                return refusal("hubbard", f"{cause}; use `get_builder_from_protocol`, or a newer pw.x")
        try:
            self.ctx.ground_state_id = orm.Str(groundstate.identify(folder, self.inputs.structure))
        except MagnonError as error:
            return refusal(error.kind, str(error))

        points = self.ctx.qpoints.get_kpoints()
        # The context holds places in the list of q, and pks: hundreds of nodes would slow down every checkpoint.
        self.ctx.running, self.ctx.spectra, self.ctx.failures = {}, {}, {}
        self._queue(sorted(set(first_places(points))))
        if "qpoints" in self.inputs and is_mesh(self.inputs.qpoints):
            self.ctx.held = stars.hold_back(points, self.inputs.structure, self.ctx.queue)
            self.ctx.queue = sorted(set(self.ctx.queue) - set(self.ctx.held))
        return None

    def _engine_parameters(self) -> orm.Dict:
        """Those of the finest k-mesh so far."""
        return self.ctx.get("refined", [self.inputs.magnon.engine.parameters])[-1]

    def _queue(self, places: list[int]) -> None:
        """Take what earlier runs have done for these places in the list of q, and queue the rest."""
        earlier = reuse.Earlier()
        if self.inputs.reuse:
            wanted, points = engine_settings(self._engine_parameters().get_dict()), self.ctx.qpoints.get_kpoints()
            source = self.ctx.ground_state_id.value, self.ctx.parent_folder, self.inputs.magnon.engine.code
            earlier = reuse.find_earlier(*source, wanted, points[places])
            if earlier.responses or earlier.folders:
                self.report(f"reusing {len(earlier.responses)} q-points and continuing {len(earlier.folders)}")
        self.ctx.restarts = {places[index]: node.pk for index, node in earlier.folders.items()}
        self.ctx.responses = {places[index]: node.pk for index, node in earlier.responses.items()}  # no spectrum yet
        self.ctx.queue = [place for place in places if place not in self.ctx.responses]

    def _refine_mesh(self) -> None:
        """Queue the q that need a finer k-mesh. Each keeps its spectrum until it has a better one."""
        refined = self.ctx.get("refined", [])
        if "mesh_tolerance" not in self.inputs or self.ctx.refusal or len(refined) >= self.inputs.max_refinements.value:
            return
        if self.ctx.failures.keys() & self.ctx.spectra.keys():
            return  # what failed on the last mesh would fail on the next
        finer = next_refinement(self._engine_parameters(), self.inputs.mesh_tolerance.value, self.ctx.spectra)
        if finer is not None:
            self.report(f"refining the k-mesh to {finer.parameters['k_mesh']} for {len(finer.places)} q-points")
            self.ctx.refined = [*refined, finer.parameters]
            self._queue(sorted(set(finer.places) - set(finer.images)))
            if finer.images:
                self.ctx.held = finer.images

    def has_open_qpoints(self) -> bool:
        return bool(self.ctx.queue or self.ctx.running or self.ctx.responses)

    def inspect_responses(self) -> None:
        """Collect the batches that have ended. After a refusal no more are started."""
        for pk, indices in list(self.ctx.running.items()):
            batch = orm.load_node(pk)
            if not batch.is_terminated:
                continue
            del self.ctx.running[pk]
            responses = batch.outputs.responses if "responses" in batch.outputs else {}
            reasons = batch.base.extras.get("failed_qpoints", {})
            for place, index in enumerate(indices):
                if (key := point_key(place)) in responses:
                    self.ctx.responses[index] = responses[key].pk
                else:
                    ended = batch.exit_message or f"its work chain {pk} was {batch.process_state.value}"
                    self._fail(index, reasons.get(key, ended))
            if is_refusal(batch.exit_status):
                self._stop(batch.exit_status, batch.exit_message)

    def _stop(self, status: int, message: str | None) -> None:
        """Start no more q. Those that have finished or are under way still make a dispersion."""
        self.ctx.refusal = [status, message]
        self.ctx.failures |= dict.fromkeys(self.ctx.queue, message)
        self.ctx.queue = []

    def _fail(self, index: int, reason: str) -> None:
        self.ctx.failures[index] = reason
        self.report(f"{point_key(index)} failed: {reason}")

    def run_responses(self) -> None:
        """Fill the free slots. A batch runs one job at a time, so the cap on batches is the cap on jobs."""
        size = self.inputs.qpoints_per_job.value
        if self.ctx.queue and self.ctx.parent_folder.is_cleaned:
            self._stop(CLEANED.status, CLEANED.message)
        while self.ctx.queue and len(self.ctx.running) < self.inputs.max_concurrent_jobs.value:
            indices, self.ctx.queue = self.ctx.queue[:size], self.ctx.queue[size:]
            inputs = self.exposed_inputs(MagnonBaseWorkChain, "magnon", agglomerate=False)
            inputs["metadata"] = {"call_link_label": f"magnon_{point_key(indices[0])}"}
            inputs["engine"] = {
                **inputs["engine"],
                "parameters": self._engine_parameters(),
                "parent_folder": self.ctx.parent_folder,
                "structure": self.inputs.structure,
                "ground_state_id": self.ctx.ground_state_id,
                "qpoints": list_qpoints(self.ctx.qpoints.get_kpoints()[indices]),
                "restart_folders": {
                    point_key(place): orm.load_node(self.ctx.restarts.pop(index))
                    for place, index in enumerate(indices)
                    if index in self.ctx.restarts
                },
            }
            batch = self.submit(MagnonBaseWorkChain, **inputs)
            batch.base.extras.set("qpoints", [point_key(index) for index in indices])
            self.ctx.running[batch.pk] = indices
            self.report(f"launching MagnonBaseWorkChain<{batch.pk}> for {', '.join(map(point_key, indices))}")

    def compute_spectra(self) -> None:
        """Turn the responses that have come in into spectra, then wait for the next batch to end."""
        for index in list(self.ctx.responses)[:_SPECTRA_PER_STEP]:
            try:
                response = self._response_at(index)
                spectrum = functions.spectrum_of(response, self.inputs.spectrum, f"spectrum_{point_key(index)}")
            except Exception as error:  # whatever it is, it must not cost the other q-points
                self._fail(index, str(error))
            else:
                self.ctx.spectra[index] = spectrum.pk
        if not self.has_open_qpoints():
            self._refine_mesh()
        free = len(self.ctx.running) < self.inputs.max_concurrent_jobs.value
        if not self.ctx.responses and not (self.ctx.queue and free):
            self.wait_for_any(self.ctx.running)

    def _response_at(self, index: int) -> Any:
        """On a mesh, a computed response also serves the q that were held back as its images."""
        response: Any = orm.load_node(self.ctx.responses.pop(index))
        if "held" not in self.ctx:
            return response
        points = self.ctx.qpoints.get_kpoints()
        if not np.allclose(response.base.attributes.get("q_crystal"), points[index], rtol=0, atol=1e-7):
            return functions.create_image(response, orm.List(points[index].tolist()))
        images, needed = stars.release(points, self.ctx.held, index, response)
        needed = needed if self.ctx.refusal is None else []
        self.ctx.responses |= dict.fromkeys(images, response.pk)
        self.ctx.queue += needed
        self.ctx.held = sorted(set(self.ctx.held) - {*images, *needed})
        return response

    def results(self) -> ExitCode | None:
        """Build the dispersion from the q-points that have a spectrum, and name those that have none."""
        points = self.ctx.qpoints.get_kpoints()
        spectra: dict[str, Any] = {}
        failures = {}
        for index, first in enumerate(first_places(points)):
            key = point_key(index)
            if first in self.ctx.spectra:
                spectra[key] = orm.load_node(self.ctx.spectra[first])
                self.out(f"spectra.{key}", spectra[key])
                self.out(f"responses.{key}", spectra[key].get_response_node())
            else:
                failures[key] = self.ctx.failures.get(first, "the q that it follows from by symmetry has no result")
        if spectra:
            tolerance = self.inputs.get("mesh_tolerance")
            outputs = functions.collect_dispersion(self.inputs.structure, self.ctx.qpoints, tolerance, **spectra)
            self.out_many(outputs)
            for warning in outputs["dispersion"].base.attributes.get("warnings"):
                self.logger.warning(warning)
        if self.ctx.refusal is not None:
            return ExitCode(*self.ctx.refusal)
        if failures:
            return failed_points(failures, len(points))
        if self.inputs.clean_workdir:
            self._clean_folders()
        return None

    def _clean_folders(self) -> None:
        try:
            cleaned, users = clean_folders(self.node, self.ctx.parent_folder.computer)
        except Exception as error:  # each transport has errors of its own, and none is worth the results
            self.logger.warning(f"could not clean all folders ({error}); use `verdi calcjob cleanworkdir`")
        else:
            spared = f", and spared what the processes {', '.join(map(str, users))} still read" if users else ""
            self.report(f"cleaned the folders of {cleaned} jobs{spared}")


def _not_converged(calculation: orm.ProcessNode) -> ExitCode:
    message = f"pw.x did not converge (process {calculation.pk}); lower `mixing_beta` or raise `electron_maxstep`"
    return refusal("unconverged", message)


def _thaw(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a process's frozen inputs that may be changed."""
    return {name: _thaw(value) if isinstance(value, Mapping) else copy.copy(value) for name, value in values.items()}
