"""When checkpoints are written, and which may be used."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from aiida_magnon import ENGINE_REVISION
from aiida_magnon.engine.driver.job import GroundJob, Job, is_interacting
from aiida_magnon.engine.driver.method import moment_axis_of
from aiida_magnon.engine.driver.shares import write_shares
from aiida_magnon.errors import CheckpointError
from aiida_magnon.formats.checkpoint import (
    Checkpoint,
    append_archive,
    checkpoint_path,
    copy_checkpoint,
    last_good,
    new_checkpoint,
    versions,
)
from aiida_magnon.formats.response import Sector

_INTERVAL = 600.0  # seconds between checkpoints when `restart_step` is not set
_WORK_PER_WRITE = 20  # or so many times as long as the last took to write
_Q_DIGITS = 8  # in crystal coordinates, to which a checkpoint must have the same q
_SECTOR_ARRAYS = [field.name for field in fields(Sector) if field.name != "induced"]


def sector_arrays(sector: Sector, prefix: str) -> dict[str, np.ndarray]:
    """For a checkpoint, without the form factors."""
    arrays = {f"{prefix}/{name}": getattr(sector, name) for name in _SECTOR_ARRAYS}
    return {name: array for name, array in arrays.items() if array is not None}


def stored_sector(arrays: Mapping[str, np.ndarray], prefix: str) -> Sector:
    return Sector(**{name: arrays.get(f"{prefix}/{name}") for name in _SECTOR_ARRAYS})  # type: ignore[arg-type]


class Restart:
    """The checkpoint of one solver at one q. All methods are collective."""

    def __init__(self, job: Job | GroundJob, name: str, **identity: Any) -> None:
        """identity: what must be the same, beside the ground state and q, for a checkpoint to be continued."""
        settings = job.settings
        self._job = job
        self._control = job.control
        self.path = checkpoint_path(job.folder, settings.prefix, name, settings.ipol)
        paths = (checkpoint_path(job.folder, settings.prefix, name, ipol) for ipol in (1, 2, 3))
        self._of_other_runs = [path for path in paths if path != self.path]
        identity = {
            "ground state": job.system.state.digest,
            "q": (job.q.round(_Q_DIGITS) + 0.0).tolist(),
            "approximation": is_interacting(settings),
            "use_symmetry": settings.use_symmetry,
            "use_collinear": job.system.axis is not None,
            "refine_density": settings.refine_density,
            "moment_axis": moment_axis_of(settings),
            **job.identity,
            **identity,
        }
        self._identity = job.control.world.agree(identity)
        self._written_at = self._control.seconds
        self._written_steps = 0
        self.duration = 0.0  # of the last write

    def _find(self, quietly: bool) -> bool:
        """On the first rank: whether there is one to go on from. It is then at `path`."""
        found = last_good(self.path)
        level = 2 if quietly else 0
        if found is None:
            cause = f"{self.path} is cut off or damaged" if versions(self.path) else f"no checkpoint {self.path}"
            if any(map(self._borrow, self._of_other_runs)):
                return True
            self._control.say(f"{cause}: starting afresh", level)
            return False
        if found != self.path:
            self._control.say(f"{self.path} is missing or damaged: going back to the checkpoint before it", 0)
            found.replace(self.path)
        with closing(self._read()) as checkpoint:
            outdated = self._is_outdated(checkpoint)
        if outdated:
            self._control.say(f"{self.path} is from a release that gave other numbers: starting afresh", level)
        return not outdated

    def _borrow(self, source: Path) -> bool:
        """Take a copy of the checkpoint of a run with another `ipol`, if it is of the same work."""
        if not copy_checkpoint(source, self.path):
            return False
        if last_good(self.path):
            with closing(self._read()) as checkpoint:
                if not (self._difference(checkpoint) or self._is_outdated(checkpoint)):
                    return True
        self.path.unlink()
        return False

    def _difference(self, checkpoint: Checkpoint) -> str | None:
        stored = checkpoint.header["identity"]
        return next((key for key, value in self._identity.items() if stored.get(key) != value), None)

    def _is_outdated(self, checkpoint: Checkpoint) -> bool:
        """Whether the engine that wrote it had other equations for this calculation."""
        header = checkpoint.header
        features = {"filling": self._identity["filling"], "hubbard": self._job.system.state.hubbard}
        return header["revision"] != ENGINE_REVISION or any(features[name] for name in header["outdated_with"])

    def _read(self) -> Checkpoint:
        try:
            return Checkpoint(self.path)
        except OSError as error:
            raise CheckpointError(
                f"rank {self._control.world.rank} cannot read {self.path} ({error.strerror}); "
                "put outdir on a file system that all nodes share"
            ) from error

    @contextmanager
    def open(self, quietly: bool = False) -> Iterator[Checkpoint | None]:
        if not (self._job.settings.restart and self._control.world.on_first(lambda: self._find(quietly))):
            yield None
            return
        with closing(self._control.world.together(self._read)) as checkpoint:
            if key := self._difference(checkpoint):
                raise self.foreign(key)
            self._written_steps = checkpoint.header["steps"]
            yield checkpoint

    def discard(self) -> None:
        def remove() -> None:
            for version in versions(self.path):
                version.unlink(missing_ok=True)

        self._control.world.on_first(remove)

    def foreign(self, what: str) -> CheckpointError:
        return CheckpointError(
            f"{self.path} was made with another {what}; restore that, or delete {self.path.name}* to start this part "
            "afresh, or set restart = .false. to start every q afresh"
        )

    def is_due(self, steps: int) -> bool:
        """Whether to write one in mid-run."""
        settings = self._job.settings
        if settings.restart_step:
            return steps // settings.restart_step > self._written_steps // settings.restart_step
        interval = max(_INTERVAL, _WORK_PER_WRITE * self.duration)
        waited = self._control.seconds - self._written_at > interval
        return settings.disk_io == "default" and self._control.world.agree(waited)

    def write(
        self,
        steps: int,
        header: dict[str, Any],
        arrays: Iterable[tuple[str, np.ndarray]],
        done: bool,
        divided: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`arrays` is run through on all ranks, and stored from the first. done: the solver has ended.

        divided: this rank's shares of further arrays, with their `PLACES`.
        """
        world = self._control.world
        disk_io = self._job.settings.disk_io
        start = self._control.seconds
        stream = iter(arrays)
        self._written_steps = steps
        header = {"identity": self._identity, "steps": steps, **header}
        if disk_io == "none" or (disk_io == "reduced" and done):
            return

        def finish(shares: dict[str, Any]) -> None:
            try:
                if world.rank == 0:
                    with replacing.pop_all():
                        append_archive(new, {**header, "shares": shares}, stream)
            finally:
                for _ in stream:  # the other ranks must get rid of their parts, even if the disk is full
                    pass

        with self._control.timed("checkpoints"), ExitStack() as replacing:
            new = world.on_first(lambda: replacing.enter_context(new_checkpoint(self.path)).absolute())
            shares = write_shares(new, divided, self._control.machines) if divided else {}
            world.together(lambda: finish(shares))
        self._written_at = self._control.seconds
        self.duration = self._control.seconds - start
