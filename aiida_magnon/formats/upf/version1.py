"""UPF version 1: values are known by their line."""

from collections.abc import Iterator, Sequence

import numpy as np

from aiida_magnon.formats.fortran import logical
from aiida_magnon.formats.groundstate import Projector
from aiida_magnon.formats.upf.augmentation import StoredAugmentation, pairs
from aiida_magnon.formats.upf.orbitals import StoredOrbital
from aiida_magnon.formats.upf.sections import Kind, Section, UpfHeader

_KINDS: dict[str, Kind] = {"NC": "NC", "SL": "NC", "US": "US", "PAW": "PAW", "1/R": "coulomb"}


def header(file: Section) -> UpfHeader:
    section = file.one("PP_HEADER")
    lines = section.lines(11)
    element, kind, core_correction = ((line.split() or [""])[0] for line in lines[1:4])
    if kind.upper() not in _KINDS:
        raise ValueError(f"its type {kind!r} is unknown")
    projectors = section.integers(2, lines[10])[1]
    return UpfHeader(
        element=element.capitalize(),
        valence=float(section.numbers(1, lines[5])[0]),
        kind=_KINDS[kind.upper()],
        functional=" ".join(lines[4][:20].split()),
        spin_orbit=any(_total_momenta(file, projectors)),
        core_correction=logical(core_correction),
        mesh_size=section.integers(1, lines[9])[0],
        projectors=projectors,
    )


def nonlocal_part(file: Section, head: UpfHeader) -> tuple[list[Projector], np.ndarray, int]:
    """The projectors, their coupling (projectors, projectors) in Ry, and the mesh points that they span."""
    part = file.one("PP_NONLOCAL")
    sections = part.all("PP_BETA")
    if len(sections) != head.projectors:
        raise ValueError(f"it has {len(sections)} projectors instead of {head.projectors}")
    projectors, span = [], 0
    for section, j in zip(sections, _total_momenta(file, head.projectors), strict=True):
        lines = section.lines(3)
        points = section.integers(1, lines[1])[0]
        if points > head.mesh_size:
            raise ValueError("a projector is longer than the mesh")
        r_beta = np.pad(section.numbers(points, " ".join(lines[2:])), (0, head.mesh_size - points))
        projectors.append(Projector(section.integers(2, lines[0])[1], j if head.spin_orbit else None, r_beta))
        span = max(span, points)

    section = part.one("PP_DIJ")
    entries = section.integers(1, section.body)[0]
    coupling = np.zeros((head.projectors, head.projectors))
    for line in section.lines(1 + entries)[1 : 1 + entries]:
        row, column = (index - 1 for index in section.integers(2, line))
        if not 0 <= min(row, column) <= max(row, column) < head.projectors:
            raise ValueError("<PP_DIJ> names a projector that is not there")
        coupling[row, column] = coupling[column, row] = section.numbers(3, line)[2]
    return projectors, coupling, span


def _total_momenta(file: Section, projectors: int) -> list[float]:
    """j of each projector, or 0 in a scalar file. <PP_ADDINFO> ends with their l and j, then a line on the mesh."""
    if not file.all("PP_ADDINFO"):
        return [0.0] * projectors
    section = file.one("PP_ADDINFO")
    return [float(section.numbers(2, line)[1]) for line in section.lines(projectors + 1)[-projectors - 1 : -1]]


def orbitals(file: Section, head: UpfHeader) -> list[StoredOrbital]:
    """The header lists label, l and occupation. In <PP_PSWFC> a line of text comes before each table."""
    top = file.one("PP_HEADER")
    count = top.integers(1, top.lines(11)[10])[0]
    if not count:
        return []
    section = file.one("PP_PSWFC")
    lines = iter(section.lines(2 * count))
    extra = file.one("PP_ADDINFO") if head.spin_orbit else None
    found = []
    for index, line in enumerate(top.lines(12 + count)[12 : 12 + count]):
        label, _, rest = line.strip().partition(" ")
        j = float(extra.numbers(3, extra.lines(count)[index].strip().partition(" ")[2])[2]) if extra else None
        next(lines, None)
        r_chi = _take(section, lines, head.mesh_size)
        found.append(StoredOrbital(label, top.integers(1, rest)[0], j, float(top.numbers(2, rest)[1]), r_chi))
    return found


def augmentation(file: Section, head: UpfHeader, projectors: Sequence[Projector]) -> StoredAugmentation:
    """<PP_QIJ> holds the length of the inner series, its radii, and for each pair i, j, q_ij, r² Q and the series."""
    section, count = file.one("PP_QIJ"), head.projectors
    lines = (line for line in section.lines(1) if not line.lstrip().startswith("<"))
    terms = section.integers(1, next(lines, ""))[0]
    momenta = len(section.one("PP_RINNER").lines(1)) if terms else 0
    if terms > 100 or momenta > 100:
        raise ValueError("the inner series of <PP_QIJ> is too long")
    radii = np.array([_take(section, lines, 2)[1] for _ in range(momenta)])
    charges, series = np.zeros((count, count)), np.zeros((count, count, momenta, terms))
    tables: dict[tuple[int, int, int], np.ndarray] = {}
    for i, j, allowed in pairs(projectors):
        if section.integers(2, next(lines, "")) != [i + 1, j + 1]:
            raise ValueError("the pairs in <PP_QIJ> are out of order")
        charges[i, j] = charges[j, i] = _take(section, lines, 1)[0]
        table = _take(section, lines, head.mesh_size)
        tables |= {(i, j, momentum): table for momentum in allowed}
        series[i, j] = series[j, i] = _take(section, lines, momenta * terms).reshape(momenta, terms)
    return StoredAugmentation(charges, tables, radii, series) if terms else StoredAugmentation(charges, tables)


def _take(section: Section, lines: Iterator[str], count: int) -> np.ndarray:
    """The next `count` numbers. The rest of the line that holds the last is dropped, as by a Fortran read."""
    words: list[str] = []
    while len(words) < count and (line := next(lines, None)) is not None:
        words += line.replace(",", " ").split()
    return section.numbers(count, " ".join(words))
