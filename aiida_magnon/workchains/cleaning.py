"""Emptying the folders of a work chain's jobs, but none that another run still reads."""

from pathlib import PurePosixPath

from aiida import orm

_ACTIVE = {"attributes.process_state": {"in": ["created", "waiting", "running"]}}


def clean_folders(node: orm.WorkChainNode, computer: orm.Computer) -> tuple[int, list[int]]:
    """Over one connection. Returns how many were cleaned, and the processes for which one was spared."""
    jobs = [job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)]
    # A job from the cache shares its folder with the job that it copies.
    jobs = [job for job in jobs if "remote_folder" in job.outputs and not job.base.caching.is_created_from_cache]
    cleaned, spared_for = 0, set()
    with computer.get_transport() as transport:
        readers = [(pk, path) for pk, path in _folders_in_use(computer) if pk != node.pk]
        for folder in (job.outputs.remote_folder for job in jobs):
            if users := {pk for pk, path in readers if path.is_relative_to(folder.get_remote_path())}:
                spared_for |= users
            else:
                folder._clean(transport)
                cleaned += 1
    return cleaned, sorted(spared_for)


def _folders_in_use(computer: orm.Computer) -> list[tuple[int, PurePosixPath]]:
    """By path, since several nodes can stand for one folder. A scan that reuses a ground state has it as an output."""
    found = []
    for link in ({"with_outgoing": "user"}, {"with_incoming": "user", "edge_filters": {"label": "parent_folder"}}):
        query = orm.QueryBuilder().append(orm.ProcessNode, tag="user", filters=_ACTIVE, project="id")
        query.append(orm.RemoteData, filters={"dbcomputer_id": computer.pk}, project="attributes.remote_path", **link)  # type: ignore[arg-type]
        found += [(pk, PurePosixPath(path)) for pk, path in query.all()]
    return found
