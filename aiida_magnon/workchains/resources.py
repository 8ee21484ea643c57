"""Giving each rank of a job more memory."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_magnon.calculations.schedulers import memory_scope, ranks_per_machine, total_ranks


def roomier_options(options: Mapping[str, Any], computer: orm.Computer, most_machines: int) -> dict[str, Any] | None:
    """The options of a job that ran out of memory, for the next try. No machine is asked for more than it was."""
    old = options["resources"]
    new = more_memory(old, ranks_per_machine(old, computer), most_machines)
    if new is None:
        return None
    changed = {**options, "resources": new}
    scope, asked = memory_scope(computer), options.get("max_memory_kb")
    fewer = ranks_per_machine(old, computer) / ranks_per_machine(new, computer)
    if scope == "rank" and asked:
        changed["max_memory_kb"] = round(asked * fewer)
    elif scope == "job" and (limit := asked or computer.get_default_memory_per_machine()):
        changed["max_memory_kb"] = round(limit * fewer * total_ranks(new, computer) / total_ranks(old, computer))
    return changed


def more_memory(resources: Mapping[str, Any], ranks: int, most_machines: int) -> dict[str, Any] | None:
    """Twice the machines if allowed, else half of the `ranks` on each; None if one rank has a machine to itself."""
    machines = resources.get("num_machines")
    if machines is None and resources.get("num_mpiprocs_per_machine"):
        machines = resources["tot_num_mpiprocs"] // ranks
    changed = dict(resources)
    if machines is not None and machines < most_machines:
        machines = min(2 * machines, most_machines)
    elif ranks > 1:
        # The job keeps its cores, since memory is often granted with them. Slurm wants them shared out evenly.
        cores = resources.get("num_cores_per_machine") or ranks * (changed.get("num_cores_per_mpiproc") or 0)
        ranks = next(fewer for fewer in range(ranks // 2, 0, -1) if cores % fewer == 0)
        if cores:
            changed["num_cores_per_machine"] = cores
            changed.pop("num_cores_per_mpiproc", None)
    else:
        return None
    if machines is None:  # a scheduler that counts ranks only
        return changed | {"tot_num_mpiprocs": ranks}
    if resources.get("use_num_machines"):  # LSF
        return changed | {"num_machines": machines, "tot_num_mpiprocs": machines * ranks}
    changed.pop("tot_num_mpiprocs", None)
    return changed | {"num_machines": machines, "num_mpiprocs_per_machine": ranks}
