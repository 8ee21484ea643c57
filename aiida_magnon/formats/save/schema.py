"""`data-file-schema.xml`, in which pw.x describes its run. The file is in Hartree units; `Run` is in Rydberg."""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from aiida_magnon.errors import FileError, InputError
from aiida_magnon.formats import limits
from aiida_magnon.formats.fortran import logical, reals

RY_PER_HARTREE = 2.0
XML_NAME = "data-file-schema.xml"


@dataclass(frozen=True)
class Node:
    """An XML element whose look-ups raise `FileError`. A path may end in `@attribute`."""

    element: ElementTree.Element
    file: Path

    def damaged(self, reason: str) -> FileError:
        return FileError(f"{self.file} is damaged or incomplete: {reason}; copy it again or rerun pw.x")

    def all(self, path: str) -> list["Node"]:
        return [Node(element, self.file) for element in self.element.findall(path)]

    def one(self, path: str) -> "Node":
        element = self.element.find(path)
        if element is None:
            raise self.damaged(f"it has no <{path}>")
        return Node(element, self.file)

    def get(self, path: str) -> str | None:
        tag, _, attribute = path.partition("@")
        element = self.element.find(tag) if tag else self.element
        if element is None:
            return None
        found = element.get(attribute) if attribute else element.text or ""
        return None if found is None else found.strip()

    def text(self, path: str) -> str:
        found = self.get(path)
        if found is None:
            raise self.damaged(f"it has no <{path}>")
        return found

    def flag(self, path: str) -> bool:
        """False if absent."""
        try:
            return logical(self.get(path) or "false")
        except ValueError:
            raise self.damaged(f"<{path}> is neither true nor false") from None

    def numbers(self, path: str, count: int | None) -> np.ndarray:
        try:
            return reals(self.text(path), count)
        except ValueError as error:
            raise self.damaged(f"<{path or self.element.tag}> {error}") from None

    def number(self, path: str, default: float | None = None) -> float:
        if default is not None and self.get(path) is None:
            return default
        return float(self.numbers(path, 1)[0])

    def positive(self, path: str) -> float:
        value = self.number(path)
        if not 1e-12 < value < 1e12:
            raise self.damaged(f"<{path}> is {value:g}")
        return value

    def count(self, path: str) -> int:
        value = self.positive(path)
        if not value.is_integer():
            raise self.damaged(f"<{path}> is not a whole number")
        return int(value)


@dataclass(frozen=True, eq=False)
class Run:
    """The numbers of a finished, spin-polarised run."""

    version: tuple[int, ...]  # of pw.x, such as (6, 7); empty if the XML does not say
    alat: float  # bohr
    cell: np.ndarray  # (3, 3) rows, bohr
    sites: np.ndarray  # (atoms, 3) Cartesian, bohr
    labels: tuple[str, ...]  # (atoms,)
    pseudo_files: dict[str, str]  # by species label
    pseudo_dir: str
    lsda: bool
    spin_orbit: bool
    cutoff_2d: bool
    cutoff: float  # Ry
    grid: tuple[int, int, int]
    density_cutoff: float  # Ry
    smooth_grid: tuple[int, int, int] | None  # None if no atom is augmented
    paw: bool
    plane_waves: int  # of the density, as stored
    electrons: float
    charge: float  # tot_charge
    hartree_energy: float  # Ry
    absolute_magnetisation: float  # ∫|m|, μB
    scf_error: float  # Ry
    wavevectors: np.ndarray  # (k, 3) Cartesian, 2π/alat
    weights: np.ndarray  # (k,)
    levels: np.ndarray  # (k, spins, bands) Ry
    occupations: np.ndarray  # (k, spins, bands)
    rotations: np.ndarray  # (operations, 3, 3) k -> k @ rotation in crystal coordinates, time reversal included

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def reciprocal(self) -> np.ndarray:
        """(3, 3) rows b1, b2, b3, bohr⁻¹."""
        return 2 * np.pi * np.linalg.inv(self.cell).T


def open_xml(path: Path) -> Node:
    try:
        root = Node(_parse(limits.XML_FILE.read(path)), path)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise FileError(f"{path} is truncated or is not XML ({error}); copy it again or rerun pw.x") from None
    if not root.element.tag.endswith("espresso"):
        raise FileError(f"{path} was not written by pw.x; point to the PREFIX.save folder of a pw.x run")
    return root


def _parse(data: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError):
        # The title and the paths are the user's text: copied as they are, they need not be valid XML.
        text = re.sub(r"<title>.*</title>", "", data.decode(errors="replace"))
        return ElementTree.fromstring(re.sub(r"&(?!#?\w+;)", "&amp;", text))


def setting(root: Node, path: str) -> str:
    """A keyword of the input, in lower case, or 'none'."""
    return (root.get(f"input/{path}") or root.get(f"output/{path}") or "none").lower()


def read_run(root: Node) -> Run:
    output = root.one("output")
    structure, bands = output.one("atomic_structure"), output.one("band_structure")
    _check_sizes(output)

    cell = np.array([structure.numbers(f"cell/a{axis}", 3) for axis in (1, 2, 3)])
    if np.abs(cell).max() > 1e5 or abs(np.linalg.det(cell)) < 1e-3:
        raise root.damaged("its cell vectors are not those of a crystal")
    atoms = structure.all("atomic_positions/atom")
    labels = tuple(atom.text("@name") for atom in atoms)
    files = {species.text("@name"): species.text("pseudo_file") for species in output.all("atomic_species/species")}
    if len(atoms) != structure.count("@nat") or not files.keys() >= set(labels):
        raise root.damaged("its atoms do not match its species or their number")

    points = bands.all("ks_energies")
    if len(points) != bands.count("nks"):
        raise root.damaged("it lacks some of its k-points")
    weights = np.array([point.number("k_point@weight") for point in points])
    if weights.min() < 0 or not 0 < weights.max() < 10:
        raise root.damaged("its k-point weights are out of range")
    lsda = bands.flag("lsda")
    shape = (len(points), 2 if lsda else 1, bands.count("nbnd_up" if bands.all("nbnd_up") else "nbnd"))
    levels, occupations = (
        np.array([point.numbers(tag, shape[1] * shape[2]) for point in points]).reshape(shape)
        for tag in ("eigenvalues", "occupations")
    )

    return Run(
        version=tuple(map(int, re.findall(r"\d{1,4}", root.get("general_info/creator@VERSION") or "")[:2])),
        alat=structure.positive("@alat"),
        cell=cell,
        sites=np.array([atom.numbers("", 3) for atom in atoms]),
        labels=labels,
        pseudo_files={label: files[label] for label in labels},
        pseudo_dir=output.get("atomic_species@pseudo_dir") or root.get("input/control_variables/pseudo_dir") or "",
        lsda=lsda,
        spin_orbit=bands.flag("spinorbit"),
        cutoff_2d=setting(root, "boundary_conditions/assume_isolated") == "2d",
        cutoff=RY_PER_HARTREE * output.positive("basis_set/ecutwfc"),
        density_cutoff=RY_PER_HARTREE * output.positive("basis_set/ecutrho"),
        grid=_grid(output, "fft_grid"),
        smooth_grid=_grid(output, "fft_smooth") if output.flag("algorithmic_info/uspp") else None,
        paw=output.flag("algorithmic_info/paw"),
        plane_waves=output.count("basis_set/ngm"),
        electrons=bands.positive("nelec"),
        charge=root.number("input/bands/tot_charge", 0.0),
        hartree_energy=RY_PER_HARTREE * output.number("total_energy/ehart"),
        absolute_magnetisation=output.number("magnetization/absolute"),
        scf_error=RY_PER_HARTREE * output.number("convergence_info/scf_conv/scf_error"),
        wavevectors=np.array([point.numbers("k_point", 3) for point in points]),
        weights=weights,
        levels=RY_PER_HARTREE * levels,
        occupations=occupations,
        rotations=_rotations(output.one("symmetries"), cell),
    )


def _check_sizes(output: Node) -> None:
    spins = "nbnd_up" if output.all("band_structure/nbnd_up") else "nbnd"
    for limit, count in (
        (limits.ATOMS, output.count("atomic_structure@nat")),
        (limits.BANDS, output.count(f"band_structure/{spins}")),
        (limits.KPOINTS, output.count("band_structure/nks")),
        (limits.CUTOFF, RY_PER_HARTREE * output.positive("basis_set/ecutwfc")),
        (limits.GRID_LENGTH, max(_grid(output, "fft_grid"))),
    ):
        try:
            limit.check(count, str(output.file), "use a smaller ground state, or copy the file again")
        except InputError as error:
            raise FileError(str(error)) from None
    if output.count("symmetries/nsym") > 48:
        raise output.damaged("it has more than 48 symmetry operations")


def _grid(output: Node, name: str) -> tuple[int, int, int]:
    nr1, nr2, nr3 = (output.count(f"basis_set/{name}@nr{axis}") for axis in (1, 2, 3))
    return nr1, nr2, nr3


def _rotations(symmetries: Node, cell: np.ndarray) -> np.ndarray:
    """The crystal's operations on k. The XML lists them first, then those that only the lattice has."""
    count = symmetries.count("nsym")
    operations = symmetries.all("symmetry")[:count]
    if len(operations) != count:
        raise symmetries.damaged("it lacks some of its symmetry operations")
    signs = np.array([-1 if operation.flag("info@time_reversal") else 1 for operation in operations])
    rotations = np.array([operation.numbers("rotation", 9).reshape(3, 3) for operation in operations])
    metric = np.linalg.inv(cell @ cell.T)
    if (
        np.abs(rotations).max() > 100
        or not np.array_equal(rotations, np.rint(rotations))
        or not np.allclose(rotations @ metric @ rotations.transpose(0, 2, 1), metric, atol=1e-3 * metric.max())
    ):
        raise symmetries.damaged("one of its symmetry operations is not a rotation of its lattice")
    return signs[:, None, None] * rotations.astype(int)
