"""Finding the files of a result, and choosing among them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np

from aiida_magnon.errors import FileError, InputError
from aiida_magnon.formats.coefficients import mismatch, read_coefficients
from aiida_magnon.formats.report import coefficient_path, point_folder, result_path
from aiida_magnon.formats.response import Response
from aiida_magnon.spectra.result import Result

_NAME = re.compile(r"(.+)\.(?:magnon\.h5|beta_gamma_z\.([123]))")


def load(source: str | PathLike[str] | BinaryIO, prefix: str | None = None) -> Result:
    """Read a result file (a path, or a file opened in binary mode), a coefficient file, or the folder that holds them.

    `prefix` is needed only if the folder holds several calculations.
    """
    if not isinstance(source, str | PathLike):
        return Result(_read_result(source))
    path = Path(source).expanduser()
    if path.is_dir():
        return Result(read_folder(path, prefix or _only_prefix(path))[0])
    if (name := _NAME.fullmatch(path.name)) and name[2]:
        return Result(read_coefficients({int(name[2]): path}))
    return Result(_read_result(path))


def load_all(source: str | PathLike[str], prefix: str | None = None) -> list[Result]:
    """The results of all q in the `outdir` of a run with `q_list`. Of anything else, the one that `load` gives."""
    folders = sorted(folder for folder in Path(source).expanduser().glob("q[0-9][0-9][0-9][0-9]*") if folder.is_dir())
    return [load(folder, prefix) for folder in folders] or [load(source, prefix)]


def read_folder(outdir: Path, prefix: str, columns: Sequence[int] = ()) -> tuple[Response, list[Path]]:
    """The latest response with these `columns` (default: all that there are), and the files that it came from."""
    folder = next((place for place in _places(outdir) if result_path(place, prefix).is_file()), outdir)
    stored = result_path(folder, prefix)
    files = _coefficient_files(outdir, prefix, columns)
    if not stored.is_file():
        _require(files, columns, outdir, prefix)
        return read_coefficients(files), list(files.values())

    newer = {ipol: path for ipol, path in files.items() if path.stat().st_mtime_ns > stored.stat().st_mtime_ns}
    try:
        response = _read_result(stored)
    except FileError:
        if not newer:
            raise
        response = None
    if response is not None and not newer:
        held = response.model.columns if response.model else tuple(response.chains)
        if response.model and not set(columns) <= set(held):
            raise InputError(
                f"the reduced model in {stored} holds only the columns {_listed(held)} of χ; "
                "ask for one of those or for all with ipol = 0, or run magnon-engine with ipol = 4"
            )
        if response.model:
            return replace(response, model=replace(response.model, columns=tuple(columns or held))), [stored]
        wanted = columns or held
        if set(wanted) <= set(held) and not set(wanted) <= set(files):
            return replace(response, chains={ipol: response.chains[ipol] for ipol in wanted}), [stored]
    if response is not None and not columns:
        files = _of_latest_run(files, newer, response)
    _require(files, columns, outdir, prefix)
    return _annotated(read_coefficients(files), response), list(files.values())


def _read_result(source: Path | BinaryIO) -> Response:
    from aiida_magnon.formats.result import read_response  # h5py is slow to import

    return read_response(source)


def _places(outdir: Path) -> tuple[Path, Path]:
    """Where turbo_magnon.x writes, and where its paper says that it does."""
    return point_folder(outdir, None), outdir


def _coefficient_files(outdir: Path, prefix: str, columns: Sequence[int]) -> dict[int, Path]:
    files = {}
    for ipol in columns or (1, 2, 3):
        paths = [coefficient_path(place, prefix, ipol) for place in _places(outdir)]
        if len(columns) == 1:  # the paper's name does not say which column it holds
            paths += [place / f"{prefix}.beta_gamma_z.dat" for place in _places(outdir)]
        if found := next((path for path in paths if path.is_file()), None):
            files[ipol] = found
    return files


def _of_latest_run(files: dict[int, Path], newer: dict[int, Path], stored: Response) -> dict[int, Path]:
    """Leave out the files that an earlier run at another q has left behind."""
    latest = max(newer, key=lambda ipol: newer[ipol].stat().st_mtime_ns, default=None)
    reference = stored if latest is None else read_coefficients({latest: files[latest]})
    return {ipol: path for ipol, path in files.items() if not mismatch(reference, read_coefficients({ipol: path}))}


def _require(files: dict[int, Path], columns: Sequence[int], outdir: Path, prefix: str) -> None:
    missing = [ipol for ipol in columns if ipol not in files]
    if files and not missing:
        return
    if others := _coefficient_files(outdir, prefix, ()):
        path = coefficient_path(next(iter(others.values())).parent, prefix, (missing or [1])[0])
        raise FileError(f"{path} is missing: there are chains for ipol = {_listed(others)} only; choose one of those")
    remedy = "check prefix and outdir, or run magnon-engine first"
    if prefixes := _prefixes(outdir):
        remedy = f"the prefixes there are {_listed(prefixes)}"
    elif point_folder(outdir, 0).is_dir():
        remedy = f"that run had a list of q: name the folder of one, such as {point_folder(outdir, 0).parent}"
    raise FileError(f"no result with prefix {prefix!r} in {outdir}; {remedy}")


def _annotated(response: Response, stored: Response | None) -> Response:
    """Add what coefficient files cannot hold (crystal, errors, endings) from the result file of the same chains."""
    if stored is None or mismatch(response, stored):
        return response
    same = {
        ipol: known
        for ipol, chain in response.chains.items()
        if (known := stored.chains.get(ipol))
        and known.zeta.shape == chain.zeta.shape
        and np.allclose(known.zeta, chain.zeta, rtol=1e-12, atol=0)
        and np.allclose(known.beta[:-1], chain.beta[:-1], rtol=1e-12, atol=0)
    }
    return replace(stored, chains=response.chains | same) if same else response


def _prefixes(outdir: Path) -> list[str]:
    names = (_NAME.fullmatch(path.name) for place in _places(outdir) for path in place.glob("[!.]*"))
    return sorted({name[1] for name in names if name})


def _only_prefix(outdir: Path) -> str:
    prefixes = _prefixes(outdir)
    if len(prefixes) > 1:
        raise InputError(f"{outdir} holds several results; give one of these as prefix: {_listed(prefixes)}")
    return prefixes[0] if prefixes else "pwscf"


def _listed(items: Sequence[object] | dict[int, Path]) -> str:
    return ", ".join(map(str, items))
