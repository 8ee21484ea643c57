"""UPF version 2: values are known by their attribute."""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.formats.groundstate import PartialWaves, Projector
from aiida_magnon.formats.upf.augmentation import StoredAugmentation, pairs
from aiida_magnon.formats.upf.orbitals import StoredOrbital
from aiida_magnon.formats.upf.sections import Kind, Section, UpfHeader


def header(file: Section) -> UpfHeader:
    section = file.one("PP_HEADER")
    declared = section.text("pseudo_type").upper()
    kind: Kind = "NC"
    if section.flag("is_paw") or declared == "PAW":
        kind = "PAW"
    elif section.flag("is_ultrasoft") or declared in ("US", "USPP"):
        kind = "US"
    elif section.flag("is_coulomb") or declared == "1/R":
        kind = "coulomb"
    return UpfHeader(
        element=section.text("element").capitalize(),
        valence=section.number("z_valence"),
        kind=kind,
        functional=" ".join(section.text("functional").split()),
        spin_orbit=section.flag("has_so"),
        core_correction=section.flag("core_correction"),
        mesh_size=section.integer("mesh_size"),
        projectors=section.integer("number_of_proj"),
    )


def nonlocal_part(file: Section, head: UpfHeader) -> tuple[list[Projector], np.ndarray, int]:
    """The projectors, their coupling (projectors, projectors) in Ry, and the mesh points that they span."""
    part = file.one("PP_NONLOCAL")
    spin_orbit = file.one("PP_SPIN_ORB") if head.spin_orbit else None
    projectors, span = [], 0
    for index in range(1, head.projectors + 1):
        section = part.one(f"PP_BETA.{index}")
        j = spin_orbit.one(f"PP_RELBETA.{index}").number("jjj") if spin_orbit else None
        projectors.append(Projector(section.integer("angular_momentum"), j, section.table(head.mesh_size)))
        points = section.integer("cutoff_radius_index") if "cutoff_radius_index" in section.attributes else 0
        span = max(span, min(points or head.mesh_size, head.mesh_size))
    return projectors, part.one("PP_DIJ").table(head.projectors**2).reshape(head.projectors, -1), span


def orbitals(file: Section, head: UpfHeader) -> list[StoredOrbital]:
    top = file.one("PP_HEADER")
    count = top.integer("number_of_wfc") if "number_of_wfc" in top.attributes else 0
    if not count:
        return []
    part = file.one("PP_PSWFC")
    spin_orbit = file.one("PP_SPIN_ORB") if head.spin_orbit else None
    found = []
    for index in range(1, count + 1):
        section = part.one(f"PP_CHI.{index}")
        label, occupation, j = section.attributes.get("label", ""), section.number("occupation"), None
        if spin_orbit:
            j = spin_orbit.one(f"PP_RELWFC.{index}").number("jchi")
        found.append(StoredOrbital(label, section.integer("l"), j, occupation, section.table(head.mesh_size)))
    return found


def augmentation(file: Section, head: UpfHeader, projectors: Sequence[Projector]) -> StoredAugmentation:
    part, count, paw = file.one("PP_AUGMENTATION"), head.projectors, head.kind == "PAW"
    charges = part.one("PP_Q").table(count**2).reshape(count, count)
    momenta = 2 * max(projector.angular_momentum for projector in projectors) + 1
    with_l = part.flag("q_with_l")
    # A PAW file leaves out the functions whose multipole is negligible.
    negligible = np.zeros((momenta, count, count), dtype=bool)
    if paw and "augmentation_epsilon" in part.attributes:
        sizes = part.one("PP_MULTIPOLES").table(negligible.size).reshape(negligible.shape) if with_l else charges
        negligible |= np.abs(sizes) < part.number("augmentation_epsilon")
    tables = {}
    for i, j, allowed in pairs(projectors):
        for momentum in allowed:
            if not negligible[momentum, j, i]:
                name = f"PP_QIJL.{i + 1}.{j + 1}.{momentum}" if with_l else f"PP_QIJ.{i + 1}.{j + 1}"
                section = part.one(name)
                if not section.flag("is_null"):
                    tables[i, j, momentum] = section.table(head.mesh_size)
    points = (
        min(part.integer("cutoff_r_index" if "cutoff_r_index" in part.attributes else "iraug"), head.mesh_size)
        if paw
        else 0
    )
    terms = part.integer("nqf") if "nqf" in part.attributes else 0
    if with_l or not terms:
        return StoredAugmentation(charges, tables, points=points)
    momenta = (part.integer("nqlc") if "nqlc" in part.attributes else 0) or momenta
    series = part.one("PP_QFCOEF").table(count**2 * momenta * terms).reshape(count, count, momenta, terms)
    return StoredAugmentation(charges, tables, part.one("PP_RINNER").table(momenta), series.swapaxes(0, 1), points)


def partial_waves(file: Section, head: UpfHeader, points: int) -> PartialWaves:
    part = file.one("PP_FULL_WFC")

    def waves(name: str) -> np.ndarray:
        return np.array([part.one(f"{name}.{index + 1}").table(head.mesh_size) for index in range(head.projectors)])

    return PartialWaves(
        all_electron=waves("PP_AEWFC"),
        pseudo=waves("PP_PSWFC"),
        small=waves("PP_AEWFC_REL") if head.spin_orbit else None,
        core_density=file.one("PP_PAW").one("PP_AE_NLCC").table(head.mesh_size),
        points=points,
    )
