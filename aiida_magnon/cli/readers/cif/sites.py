"""The sites that a CIF lists, with their moments, and the atoms that its symmetry makes of them."""

import re
from dataclasses import dataclass, replace

import numpy as np

from aiida_magnon.cli.readers.cif.items import Items, number
from aiida_magnon.cli.readers.cif.operations import Operations, exact
from aiida_magnon.data.attributes import element_of
from aiida_magnon.errors import InputError
from aiida_magnon.formats import limits

_SAME_PLACE = 0.1  # Å; images of a site that are nearer than this are one atom, with rounded coordinates
_SAME_MOMENT = 0.06  # μB, and 2 % on top: what rounding to one decimal can do


@dataclass(frozen=True, eq=False)
class Site:
    label: str
    element: str
    position: np.ndarray  # (3,) crystal coordinates
    # (harmonics, 3) complex Cartesian μB. The moment is Re Σ_n moment[n] exp(2πi n k·r), for a wave vector k.
    moment: np.ndarray
    multiplicity: float | None = None  # as the file states it
    wyckoff: str = ""
    is_image: bool = False  # made by symmetry


def read_sites(items: Items, moments: dict[str, np.ndarray], digits: int) -> list[Site]:
    """A coordinate that is a twelfth to `digits` decimals or more is made exact."""
    first = items.column("_atom_site_fract_x")
    limits.ATOMS.check(len(first), "the CIF", "give a smaller cell")
    columns = [
        items.beside(first, *(f"_atom_site_{tag}" for tag in tags.split()))
        for tags in (
            *("label", "type_symbol", "occupancy", "calc_flag", "site_symmetry_multiplicity symmetry_multiplicity"),
            *("wyckoff_symbol wyckoff_label", "fract_x", "fract_y", "fract_z"),
        )
    ]
    none = np.zeros_like(next(iter(moments.values()), np.zeros((1, 3), complex)))
    sites = []
    for label, symbol, occupancy, flag, multiplicity, wyckoff, *words in zip(*columns, strict=True):
        if not (label := label or symbol):
            raise InputError("an atom has no name; give _atom_site_label or _atom_site_type_symbol")
        share = number(occupancy or "1", f"the occupancy of {label}")
        if flag == "dum" or not share:
            continue
        if abs(share - 1) > 1e-3:
            raise InputError(f"a site is partly occupied ({label}, {share:g}); give an ordered supercell")
        position = [exact(number(word, f"a coordinate of {label}"), word or "", digits) for word in words]
        stated = number(multiplicity, f"the multiplicity of {label}") if multiplicity else None
        element = element_named(symbol or label)
        sites.append(Site(label, element, np.array(position), moments.get(label.lower(), none), stated, wyckoff or ""))
    if strays := moments.keys() - {site.label.lower() for site in sites}:
        cause = "no moment belongs to an atom" if len(strays) == len(moments) else "a moment belongs to no atom"
        raise InputError(f"{cause} ({min(strays).capitalize()}); match _atom_site_moment.label with _atom_site_label")
    return sites


def element_named(name: str) -> str:
    """Of a type like Fe3+, or a label like FE1."""
    if name.lower().startswith("wat"):
        raise InputError(f"{name} is a molecule; list its atoms")
    element = element_of(re.sub("[^A-Za-z].*", "", name) or name)
    return "H" if element == "D" else element


def expand(sites: list[Site], operations: Operations, cell: np.ndarray) -> tuple[list[Site], dict[Site, int]]:
    """All atoms of the cell, and the multiplicity of each site that is not an image of an earlier one."""
    atoms: list[Site] = []
    multiplicities = {}
    for site in sites:
        places = np.reshape([atom.position for atom in atoms], (-1, 3))
        if len(same := np.flatnonzero(_near(places - site.position, cell))):
            _check_twin(site, atoms[same[0]])
            continue
        orbit = _orbit(_on_its_position(site, operations, cell), operations, cell)
        multiplicities[site] = len(orbit)
        atoms += orbit
        limits.ATOMS.check(len(atoms), "the CIF", "give a smaller cell")
    return atoms, multiplicities


def moments_agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _SAME_MOMENT + 0.02 * np.abs(second).max())


def _near(differences: np.ndarray, cell: np.ndarray) -> np.ndarray:
    return np.linalg.norm((differences - np.rint(differences)) @ cell, axis=1) < _SAME_PLACE


def _check_twin(site: Site, earlier: Site) -> None:
    if site.element != earlier.element:
        raise InputError(f"{earlier.label} and {site.label} share a site; give an ordered cell, in the right setting")
    if not moments_agree(site.moment, earlier.moment):
        raise InputError(
            f"by symmetry {site.label} is an image of {earlier.label}, but their moments do not match; correct the"
            " moments or the operations"
        )


def _on_its_position(site: Site, operations: Operations, cell: np.ndarray) -> Site:
    """The mean over the operations that leave the site in place, which undoes the rounding of a special position."""
    steps = operations.rotations @ site.position + operations.translations - site.position
    staying = _near(steps, cell)
    shift = (steps - np.rint(steps))[staying].mean(axis=0)
    site = replace(site, position=site.position + np.where(np.abs(shift) > 1e-12, shift, 0))
    moment = _moments(site, operations, cell)[staying].mean(axis=0)
    if not moments_agree(moment, site.moment):
        raise InputError(
            f"the magnetic symmetry of the site of {site.label} forbids its moment; correct it, or the operations"
        )
    return replace(site, moment=moment.round(12))


def _orbit(site: Site, operations: Operations, cell: np.ndarray) -> list[Site]:
    """In the order of the operations: the site where the file has it, and its images inside the cell."""
    places = operations.rotations @ site.position + operations.translations
    places -= np.floor(places + 1e-9)
    moments = _moments(site, operations, cell).round(12)
    orbit: list[Site] = []
    left, itself = np.arange(len(places)), _near(places - site.position, cell)
    while len(left) and len(orbit) <= limits.ATOMS.most:
        image = replace(site, position=places[left[0]], moment=moments[left[0]], is_image=True)
        orbit.append(site if itself[left[0]] else image)
        left = left[~_near(places[left] - places[left[0]], cell)]
    if len(orbit) > 1 and operations.reversals is None and site.moment.any():
        raise InputError(
            f"its space group does not say how the moment of {site.label} turns; list the magnetic operations, or all"
            " atoms in P 1"
        )
    return orbit


def _moments(site: Site, operations: Operations, cell: np.ndarray) -> np.ndarray:
    """Of each image, (operations, harmonics, 3). A moment is an axial vector, which time reversal turns over."""
    if operations.reversals is None:
        return np.broadcast_to(site.moment, (len(operations), *site.moment.shape))
    signs = operations.reversals * np.linalg.det(operations.rotations)
    turned = site.moment @ np.linalg.inv(cell) @ operations.rotations.transpose(0, 2, 1) @ cell * signs[:, None, None]
    phase = operations.affine[:, 3]
    turned = np.where(phase[:, 3, None, None] < 0, turned.conj(), turned)
    delays = np.outer(phase[:, :3] @ site.position + phase[:, 4], np.arange(len(site.moment)))
    return turned * np.exp(-2j * np.pi * delays)[:, :, None]
