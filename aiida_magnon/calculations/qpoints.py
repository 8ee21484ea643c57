"""Lists of q: paths, named points and meshes, always in the crystal coordinates of the user's own cell."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from aiida import orm

from aiida_magnon.errors import InputError
from aiida_magnon.formats import limits
from aiida_magnon.spectra.models import qmesh

GAMMA = "GAMMA"
_SYMMETRIC = 1e-4  # Å, for the rotations that take one q to another
_SAME = 1e-9  # crystal coordinates that differ by less are one q
_SAME_PLACE = 1e-3  # Å, for the lattice that names the points
_SAME_SHAPE = 1e-4  # relative, of the lengths and angles of two cells
_ON_MESH = 1e-6  # of a step of the mesh
_FINEST_NAMED = 8  # the largest denominator of a point that a lattice fixes: K of fcc is (3/8, 3/8, 3/4)
_LARGEST = 1000  # as in the input of the engine, which would refuse it only after pw.x has run
_BREAKS = "path_breaks"  # attribute of a path: the places of the points that a jump leads to


def place_of(q: Sequence[float] | np.ndarray, points: np.ndarray) -> int | None:
    """The first place of `q`, (3,), in `points`, (n, 3)."""
    places = np.flatnonzero(np.abs(points - np.asarray(q)).max(axis=1) < _SAME)
    return int(places[0]) if len(places) else None


def first_places(points: np.ndarray) -> list[int]:
    """`place_of` each of `points`, (n, 3), in a time that grows as n log n."""
    from scipy.spatial import KDTree

    distinct, firsts, classes = np.unique(points, axis=0, return_index=True, return_inverse=True)
    near = KDTree(distinct).query_ball_point(distinct, _SAME, p=np.inf)
    return np.array([firsts[places].min() for places in near])[classes.ravel()].tolist()


def list_qpoints(points: Sequence | np.ndarray, structure: orm.StructureData | None = None) -> orm.KpointsData:
    """A node of `points`, (n, 3) in crystal coordinates."""
    try:
        count = len(points)
    except TypeError:
        count = 0
    limits.QPOINTS.check(count, "the list of q")
    try:
        array = np.atleast_2d(np.array(points, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 3 or not len(array) or not np.isfinite(array).all():
        raise InputError("q-points must be a list of one or more [x, y, z] in crystal coordinates, with no weights")
    if np.abs(array).max() > _LARGEST:
        raise InputError(f"a q has a coordinate above {_LARGEST:,}, where nothing responds; give crystal coordinates")
    node = orm.KpointsData()
    if structure is not None:
        node.set_cell(structure.cell)
    node.set_kpoints(array)
    return node


def is_mesh(qpoints: orm.KpointsData) -> bool:
    return "mesh" in qpoints.base.attributes.keys()  # noqa: SIM118


def check_qpoints(qpoints: orm.KpointsData, structure: orm.StructureData | None, allow_mesh: bool = True) -> None:
    if is_mesh(qpoints):
        if not allow_mesh:
            raise InputError("`qpoints` is a mesh; give a list, or use the dispersion work chain")
        if min(qpoints.get_kpoints_mesh()[0]) < 1:
            raise InputError("a q-mesh needs at least one point along each axis")
        limits.QPOINTS.check_product(qpoints.get_kpoints_mesh()[0], "the q-mesh")
        return
    points = qpoints.get_kpoints() if "kpoints" in qpoints.get_arraynames() else []
    list_qpoints(points)
    cell = qpoints.base.attributes.get("cell", None)
    if structure is not None and cell is not None and not np.allclose(cell, structure.cell, atol=1e-4):
        raise InputError(
            "`qpoints` belong to another cell than the structure (seekpath may rotate or shrink it); "
            "give them in the structure's own cell, or name the points"
        )


def expand_qpoints(qpoints: orm.KpointsData, structure: orm.StructureData) -> orm.KpointsData:
    """The points of a mesh, each moved into the first Brillouin zone, where the form factor is largest."""
    mesh, offset = qpoints.get_kpoints_mesh()
    limits.QPOINTS.check_product(mesh, "the q-mesh")
    points = (np.array(list(np.ndindex(*mesh))) + offset) / mesh
    points -= np.ceil(points - 0.5 - _SAME)
    shifts = np.array(sorted(itertools.product((0, -1, 1), repeat=3), key=np.linalg.norm))
    images = points[:, None] + shifts[~(shifts * np.logical_not(structure.pbc)).any(axis=1)]
    nearest = np.linalg.norm(images @ reciprocal_cell(structure), axis=2).round(6).argmin(axis=1)
    return list_qpoints(_as_exact_images(images[np.arange(len(points)), nearest], rotations_of(structure)), structure)


def _as_exact_images(points: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """A point on the zone's boundary has several places. Choose one that needs no G to be the image of another."""
    leaders, exact = (qmesh.star_leaders(points, rotations, periodic) for periodic in (True, False))
    for index in np.flatnonzero(leaders != exact):
        shifts = qmesh.images(points[[leaders[index]]], rotations).reshape(-1, 3) - points[index]
        points[index] += np.rint(shifts[np.abs(shifts - np.rint(shifts)).sum(axis=1).argmin()])
    return points


def rotations_of(structure: orm.StructureData) -> np.ndarray:
    """(operations, 3, 3) on crystal coordinates. Kinds count as different atoms."""
    return _rotations(_atoms(structure))


def rotations_with_swaps(structure: orm.StructureData) -> np.ndarray:
    """The same, with those that exchange whole kinds of one element, as between an antiferromagnet's sublattices."""
    cell, positions, kinds = _atoms(structure)
    elements = np.unique(
        [structure.get_kind(name).symbol for name in structure.get_site_kindnames()], return_inverse=True
    )
    rotations, translations = _operations((cell, positions, elements[1]))

    def moves_whole_kinds(rotation: np.ndarray, translation: np.ndarray) -> bool:
        gaps = (positions @ rotation.T + translation)[:, None] - positions
        images = np.abs(gaps - np.rint(gaps)).sum(axis=2).argmin(axis=1)
        return len(set(zip(kinds, np.take(kinds, images), strict=True))) == len(set(kinds))

    kept = list(map(moves_whole_kinds, rotations, translations))
    return np.unique(rotations[kept], axis=0)


def _rotations(crystal: Any) -> np.ndarray:
    return np.unique(_operations(crystal)[0], axis=0)


def _operations(crystal: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rotations (n, 3, 3) and the translations (n, 3); only the identity if spglib fails."""
    import spglib

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = spglib.get_symmetry(crystal, symprec=_SYMMETRIC)
    if found is None:
        return np.eye(3, dtype=int)[None], np.zeros((1, 3))
    return found["rotations"], found["translations"]


def _atoms(structure: orm.StructureData) -> Any:
    """As spglib and seekpath take them."""
    kinds = structure.get_kind_names()
    positions = np.array([site.position for site in structure.sites]) @ np.linalg.inv(structure.cell)
    return structure.cell, positions, [kinds.index(site.kind_name) + 1 for site in structure.sites]


def reciprocal_cell(structure: orm.StructureData) -> np.ndarray:
    """(3, 3) rows b1, b2, b3, Å⁻¹."""
    return 2 * np.pi * np.linalg.inv(structure.cell).T


def special_points(structure: orm.StructureData) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    """The named points and the standard path, as unbroken runs of names.

    They are those of the magnetic crystal's lattice: of the translations that keep every kind. The kinds say nothing of
    its rotations, which may turn one moment into another.
    """
    with warnings.catch_warnings(action="ignore"):  # of lattices on the border between two types: either will do
        return _points_of_crystal(structure) if all(structure.pbc) else _points_of_layer(structure)


def _points_of_crystal(structure: orm.StructureData) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    """A space group of the same lattice orders the axes, and adds some points. That without moments goes first."""
    lattice = _primitive_axes(structure) @ structure.cell
    bare = _seek_path((lattice, [[0, 0, 0]], [1]), structure)
    cell, positions, kinds = _atoms(structure)
    symbols = [structure.get_kind(name).get_symbols_string() for name in structure.get_site_kindnames()]
    elements = np.unique(symbols, return_inverse=True)[1]
    zones = (_seek_path((cell, positions, types), structure) for types in (elements, kinds))
    zone = next((zone for zone in zones if (zone.bravais, zone.cells) == (bare.bravais, bare.cells)), bare)
    if zone.bravais == "hR":  # papers on NiO or Cr2O3 call the top of the zone Z as often as T
        zone.points["Z"] = zone.points["T"]
    return zone.points, zone.runs


def _points_of_layer(structure: orm.StructureData) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    from ase.cell import Cell
    from ase.dft.kpoints import parse_path_string

    axes = _primitive_axes(structure)
    path = Cell(axes @ structure.cell).bandpath(npoints=0, pbc=structure.pbc, eps=1e-3)
    multiples = np.rint(np.linalg.inv(axes))
    points = {GAMMA if name == "G" else name: multiples @ q for name, q in path.special_points.items()}
    return points, [[GAMMA if name == "G" else name for name in run] for run in parse_path_string(path.path)]


def _primitive_axes(structure: orm.StructureData) -> np.ndarray:
    """(3, 3) rows in crystal coordinates, which span the translations that keep every kind."""
    import spglib
    from ase.geometry import minkowski_reduce

    found = spglib.get_symmetry(_atoms(structure), symprec=_SAME_PLACE)
    if found is None:
        raise InputError("spglib cannot find the lattice of the structure; give q in crystal coordinates")
    shifts = found["translations"][(found["rotations"] == np.eye(3)).all(axis=(1, 2))]
    count = len(shifts)
    steps = np.rint(count * shifts) % count
    steps = steps[~(steps * np.logical_not(structure.pbc)).any(axis=1)]
    if len(steps) == 1:
        return np.eye(3)
    steps = np.vstack([steps, count * np.eye(3)])
    axes = np.zeros((3, 3))
    for row in range(3):  # Hermite's normal form: each axis is the least step out of the span of those before it
        leaving = steps[(steps[:, row] > 0) & ~steps[:, row + 1 :].any(axis=1)]
        axes[row] = leaving[leaving[:, row].argmin()] / count
    return minkowski_reduce(axes @ structure.cell, structure.pbc)[1] @ axes


class _Zone(NamedTuple):
    bravais: str  # like 'hP'
    cells: int  # primitive ones in the structure's cell
    points: dict[str, np.ndarray]  # in the crystal coordinates of the structure
    runs: list[list[str]]


def _seek_path(crystal: Any, structure: orm.StructureData) -> _Zone:
    import seekpath
    import spglib
    from ase.geometry import cell_to_cellpar

    found = seekpath.get_path(crystal, symprec=_SAME_PLACE)
    symmetry: Any = spglib.get_symmetry_dataset(crystal, symprec=_SAME_PLACE)
    runs: list[list[str]] = []
    for start, end in found["path"]:
        if not runs or runs[-1][-1] != start:
            runs.append([start])
        runs[-1].append(end)
    # seekpath answers in a primitive cell of its own, rotated. Our axes are whole multiples of that cell's axes.
    ours = np.array(structure.cell)
    standard = np.array(found["primitive_lattice"])
    multiples = ours @ symmetry.std_rotation_matrix.T @ np.linalg.inv(standard)
    if np.allclose(cell_to_cellpar(ours), cell_to_cellpar(standard), rtol=_SAME_SHAPE):
        multiples = np.eye(3)  # of the equivalent points, those that the tables give
    if np.abs(multiples - multiples.round()).max() > 0.05:
        raise InputError("seekpath's cell does not fit the structure; give q in crystal coordinates")
    points = {name: np.round(multiples.round() @ q, 12) + 0.0 for name, q in found["point_coords"].items()}
    return _Zone(found["bravais_lattice"], round(abs(np.linalg.det(multiples.round()))), points, runs)


class _Leg(NamedTuple):
    """A straight part of a path."""

    first: str
    last: str
    points: np.ndarray  # (n, 3), with both ends


def path_qpoints(
    structure: orm.StructureData,
    path: str,
    distance: float | None,
    divisions: int | None,
    kmesh: Sequence[int] | None = None,
) -> orm.KpointsData:
    """Points along `path`, 'auto' or like 'G H N | P H': `divisions` to a segment, or about `distance` Å⁻¹ apart.

    By `distance` they keep to `kmesh`: off it, the sums over k and over k + q err in different ways, which scatters the
    magnon energies. A point that the user has named is computed wherever it lies. The standard path stops short of it.
    """
    if divisions is None and distance is None:
        raise InputError("a path needs `q_distance` or `q_divisions`")
    if not (divisions if divisions is not None else distance or 0) > 0:
        raise InputError("`q_distance` and `q_divisions` must be above 0")
    named, runs = _runs(structure, path)
    reciprocal = reciprocal_cell(structure)
    mesh = None if divisions or kmesh is None else np.array(kmesh)
    segments = [pair for run in runs for pair in itertools.pairwise(run)]
    stops_short = _is_standard(path) and any(len(_mesh_points(named[a], named[b], mesh)) > 1 for a, b in segments)
    parts: list[list[_Leg]] = []
    total = 0.0
    for run in runs:
        parts.append([_Leg(run[0], run[0], named[run[0]][None])] if len(run) == 1 else [])
        for first, last in itertools.pairwise(run):
            leg = _leg_on_mesh(first, last, named, mesh)
            is_whole = leg is not None and (leg.first, leg.last) == (first, last)
            if stops_short and leg is None:
                continue
            ends = leg.points[[0, -1]] if leg and stops_short else np.array([named[first], named[last]])
            wanted = divisions or float(np.linalg.norm((ends[1] - ends[0]) @ reciprocal)) / (distance or 0)
            total += wanted
            limits.QPOINTS.check(total + 1, "the path", "ask for fewer divisions, or a larger `q_distance`")
            steps = max(1, math.ceil(wanted - _ON_MESH))
            if leg and (is_whole or stops_short):
                parts[-1].append(leg._replace(points=_thinned(leg.points, steps)))
            else:
                parts[-1].append(_Leg(first, last, np.linspace(ends[0], ends[1], steps + 1)))
    return _joined(parts, structure)


def _is_standard(path: str) -> bool:
    return path.strip().lower() == "auto"


def _runs(structure: orm.StructureData, path: str) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    named, runs = special_points(structure)
    return named, runs if _is_standard(path) else [_names(run, named) for run in path.split("|")]


def _mesh_points(start: np.ndarray, end: np.ndarray, mesh: np.ndarray | None) -> np.ndarray:
    """(n, 3): those on the line from `start` to `end`, in that order."""
    if mesh is None or np.allclose(start, end):
        return np.empty((0, 3))
    origin = start * mesh
    step = (end - start) * mesh
    axis = np.abs(step).argmax()
    low, high = sorted([origin[axis], origin[axis] + step[axis]])
    planes = np.arange(math.ceil(low - _ON_MESH), math.floor(high + _ON_MESH) + 1)
    places = origin + np.sort((planes - origin[axis]) / step[axis])[:, None] * step
    return places[np.abs(places - places.round()).max(axis=1) < _ON_MESH].round() / mesh + 0.0


def _leg_on_mesh(first: str, last: str, named: dict[str, np.ndarray], mesh: np.ndarray | None) -> _Leg | None:
    """All the mesh's points between two named ones. An end that falls short of K is named →K."""
    points = _mesh_points(named[first], named[last], mesh)
    if len(points) < 2:
        return None
    ends = ((first, points[0]), (last, points[-1]))
    first, last = (name if np.abs(named[name] - q).max() < _ON_MESH else f"→{name}" for name, q in ends)
    return _Leg(first, last, points)


def _thinned(points: np.ndarray, wanted: int) -> np.ndarray:
    """The ends of `points`, and about `wanted` steps between them: equal ones, if a number near it allows that."""
    most = len(points) - 1
    equal = [steps for steps in range(1, min(most, 2 * wanted) + 1) if most % steps == 0 and wanted / 2 <= steps]
    steps = min(equal, key=lambda steps: abs(np.log(steps / wanted)), default=min(wanted, most))
    return points[np.linspace(0, most, steps + 1).round().astype(int)]


def _joined(parts: Sequence[Sequence[_Leg]], structure: orm.StructureData) -> orm.KpointsData:
    """The path jumps between two `parts`, and wherever a leg does not start at the end of the last."""
    points: list[np.ndarray] = []
    labels = []
    breaks = []
    for part in parts:
        for place, leg in enumerate(part):
            if place == 0 or np.abs(leg.points[0] - points[-1]).max() > _ON_MESH:
                breaks.append(len(points))
                labels.append((len(points), leg.first))
                points.append(leg.points[0])
            if len(leg.points) > 1:
                points += list(leg.points[1:])
                labels.append((len(points) - 1, leg.last))
    node = list_qpoints(points, structure)
    node.labels = labels
    node.base.attributes.set(_BREAKS, breaks[1:])
    return node


def path_mesh(structure: orm.StructureData, path: str) -> tuple[int, ...]:
    """The least mesh with the lattice's symmetry that holds the named points of `path`. So does any multiple of it.

    It leaves out the points whose place depends on the shape of the cell.
    """
    named, runs = _runs(structure, path)
    rotations = _rotations((structure.cell, [[0, 0, 0]], [1]))
    mesh = np.ones(3, dtype=int)
    for name in set(itertools.chain(*runs)):
        multiples = np.arange(1, _FINEST_NAMED + 1)[:, None, None] * (named[name] @ rotations)
        whole = np.abs(multiples - multiples.round()).max(axis=1) < _ON_MESH  # (multiple, axis)
        if whole.any(axis=0).all():
            mesh = np.lcm(mesh, whole.argmax(axis=0) + 1)
    return tuple(np.where(structure.pbc, mesh, 1).tolist())


def _names(text: str, named: dict[str, np.ndarray]) -> list[str]:
    spellings = {name.upper().replace("_", ""): name for name in named} | {"G": GAMMA, "Γ": GAMMA}
    if "G" in named:  # a few lattices have a point G besides Γ
        spellings["G'"] = "G"
    names = []
    for word in re.findall(r"[^\s,;>→–-]+", text):
        plain = word.upper().replace("_", "")
        parts = [plain] if plain in spellings else list(plain)
        if not parts or any(part not in spellings for part in parts):
            raise InputError(f"this lattice has no point {word!r}; its points are {', '.join(named)}")
        names += [spellings[part] for part in parts]
    if not names:
        raise InputError(f"a part of the path is empty; name points out of {', '.join(named)}")
    return names


def path_distances(qpoints: orm.KpointsData, structure: orm.StructureData) -> np.ndarray:
    """The distance along the list, (n,) in Å⁻¹. A jump between two parts of a path counts as nothing."""
    steps = np.linalg.norm(np.diff(qpoints.get_kpoints(), axis=0) @ reciprocal_cell(structure), axis=1)
    breaks = qpoints.base.attributes.get(_BREAKS, None)
    if breaks is None:  # AiiDA's convention: neighbours that both have a label, unless all points have one
        labelled = {index for index, _ in qpoints.labels or []}
        breaks = [index for index in labelled if index - 1 in labelled] if len(labelled) <= len(steps) else []
    steps[[index - 1 for index in breaks]] = 0
    return np.concatenate([[0.0], np.cumsum(steps)])


def display_name(label: str) -> str:
    return label.replace(GAMMA, "Γ")
