"""Compute what `results` lacks, and draw docs/validation.md from it.

    aiida-magnon setup --pw PATH_OF_PW_7.1_OR_LATER
    python examples/magnets/run.py [NAME...]

It goes on where it stopped. To repeat a result, delete its folder; to repeat the table, all of `results`.
"""

import argparse
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import energies
import page
import yaml
from aiida import load_profile, orm
from calculations import FIRST_MESH, HERE, OTHERS, PLAIN, PROTOCOL, Launch, structure
from keeping import is_kept, keep, keep_benchmark

from aiida_magnon.data.queries import get_runs

_GROUP = "magnets"
_POLL_SECONDS = 20


def _launch(*words: str | Path) -> None:
    subprocess.run(["aiida-magnon", "launch", *map(str, words), "--protocol", PROTOCOL], check=True)


def _under_way() -> set[str]:
    if not orm.Group.collection.count(filters={"label": _GROUP}):
        return set()
    return {run.label for run in get_runs(_GROUP) if run.state in ("waiting", "running")}


def run_plainly(magnets: list[str], options: list[str]) -> None:
    """As one group. Each result is kept as its run ends."""
    if new := [magnet for magnet in magnets if magnet not in _under_way()]:
        # A file that is named twice counts once, and makes a group even of one magnet.
        _launch(*map(structure, [*new, new[0]]), "--label", _GROUP, *FIRST_MESH, *options)
    while open_magnets := [magnet for magnet in magnets if not is_kept(magnet)]:
        under_way = _under_way()
        runs = {run.label: run for run in get_runs(_GROUP)}
        for magnet in set(open_magnets) - under_way:
            if runs[magnet].state in ("refused", "killed"):
                raise SystemExit(f"{magnet} was {runs[magnet].state}: {runs[magnet].problem}")
            keep(magnet, runs[magnet].node)
        time.sleep(_POLL_SECONDS * bool(under_way & set(open_magnets)))


def _latest(label: str) -> orm.WorkChainNode | None:
    query = orm.QueryBuilder().append(orm.WorkChainNode, tag="run", filters={"label": label})
    return query.order_by({"run": {"id": "desc"}}).first(flat=True)


def run_other(name: str, launch: Launch, options: list[str]) -> None:
    if (earlier := _latest(name)) is None or earlier.is_terminated:
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            yaml.safe_dump({"scf": {"pw": {"parameters": {"SYSTEM": launch.system}}}, **launch.overrides}, file)
            file.flush()
            words = shlex.split(launch.options)
            _launch(structure(launch.magnet), *words, "--overrides", file.name, "--label", name, *options)
    while not (run := _latest(name)).is_terminated:
        time.sleep(1)
    if not run.is_finished_ok:
        raise SystemExit(f"{name} failed: {run.exit_message}; see `verdi process report {run.pk}`")
    keep(name, run)


def run_yig() -> None:
    """As the benchmark does, on this machine and with the programs beside the profile's pw.x."""
    root = HERE.parents[1]
    runs = root / "benchmark-runs"
    programs = Path(orm.load_code("pw@localhost").filepath_executable).parent
    command = [sys.executable, "-m", "benchmarks", "yig", "--folder", runs, "--qe", programs]
    subprocess.run(command, cwd=root, check=True)
    keep_benchmark("YIG", runs)


if __name__ == "__main__":
    everything = [*PLAIN, "YIG", *OTHERS, *energies.CHECKS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of these; by default all: {' '.join(everything)}")
    parser.add_argument("--options", default="", help="more for each launch, like '--ranks 8 --computer cluster'")
    given = parser.parse_args()
    if unknown := set(given.names) - set(everything):
        parser.error(f"there is no calculation {min(unknown)}; --help lists them")
    lacking = [name for name in given.names or everything if not is_kept(name)]
    if lacking:
        load_profile()
    run_plainly([name for name in lacking if name in PLAIN], shlex.split(given.options))
    for name in lacking:
        if name in OTHERS:
            run_other(name, OTHERS[name], shlex.split(given.options))
        elif name == "YIG":
            run_yig()
        elif name in energies.CHECKS:
            energies.compute(name)
    if not given.names:
        page.write()
