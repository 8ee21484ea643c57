"""What the UPF files of a ground state say, and whether they will do."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida_pseudo.data.pseudo import UpfData

from aiida_magnon.errors import InputError, UnsupportedError
from aiida_magnon.formats.functionals import functional_named
from aiida_magnon.formats.upf import UpfHeader, read_header, read_upf


def _content(pseudo: Any) -> bytes:
    if not isinstance(pseudo, UpfData | orm.UpfData):
        raise InputError(f"{pseudo.filename} is not a UPF file, which pw.x needs; choose a family in that format")
    return pseudo.base.repository.get_object_content(pseudo.filename, "rb")


def header_of(pseudo: Any) -> UpfHeader:
    return read_header(_content(pseudo), pseudo.filename)


def functional_of(pseudos: Mapping[str, Any], system: Mapping[str, Any]) -> str:
    """The functional that pw.x will use: `input_dft` if `system` has it, else that of the files, which must agree."""
    if str(system.get("input_dft", "none")).lower() != "none":
        return functional_named(str(system["input_dft"]))
    files = {}
    for pseudo in pseudos.values():
        name = header_of(pseudo).functional
        try:
            files[functional_named(name)] = pseudo.filename
        except UnsupportedError as error:
            remedy = "choose an LDA, PBE or PBEsol family"
            raise InputError(f"{pseudo.filename} is for the functional {name}; {remedy}") from error
    if len(files) > 1:
        listed = ", ".join(f"{filename} is {functional}" for functional, filename in files.items())
        raise InputError(f"the pseudopotentials mix functionals ({listed}); take them from one family")
    return next(iter(files))


def check_pseudos(pseudos: Mapping[str, Any], system: Mapping[str, Any]) -> None:
    """Refuse what the engine would refuse, and spin-orbit coupling that no file provides. `system` is pw.x's."""
    headers = {pseudo.filename: header_of(pseudo) for pseudo in pseudos.values()}
    for filename, header in headers.items():
        if header.kind == "coulomb":
            raise InputError(f"{filename} is a bare Coulomb potential; choose a pseudopotential")
    functional_of(pseudos, system)
    if system.get("lspinorb") and not any(header.spin_orbit for header in headers.values()):
        raise InputError("no pseudopotential is fully relativistic; spin-orbit coupling needs such a family")


def check_shell(pseudo: Any, shell: str) -> None:
    """Hubbard U projects on an orbital of the file, such as '3d'."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / Path(pseudo.filename).name
        path.write_bytes(_content(pseudo))
        orbitals = read_upf(path).orbitals
    if not any(o.label.lower() in (shell, "") and "spdfgh"[o.angular_momentum] == shell[1] for o in orbitals):
        has = ", ".join(orbital.label.lower() for orbital in orbitals) or "none"
        raise InputError(f"{pseudo.filename} has no {shell} orbital for U (it has {has}); choose another shell or file")
