"""Finding the symmetry of a ground state from its atoms, its density, its mesh and its FFT grid."""

import warnings

import numpy as np

from aiida_magnon.engine.crystal.space import Space
from aiida_magnon.engine.crystal.symmetry import IDENTITY, FieldAction, Group, Operation, point_keys
from aiida_magnon.formats.groundstate import GroundState

_POSITION_TOLERANCE = 1e-5  # bohr
_DENSITY_TOLERANCE = 1e-4  # relative, in the 2-norm; what is left of pw.x's iterations is below it
_DRIFT = 5e-5  # radians by which pw.x lets a moment wander off its Cartesian axis


def has_spin_orbit(state: GroundState) -> bool:
    return any(projector.total_momentum is not None for pseudo in state.pseudos for projector in pseudo.projectors)


def principal_axis(density: np.ndarray) -> tuple[np.ndarray, float]:
    """The main direction of m in a packed density (4, length), and the share of its 2-norm that lies across it."""
    squares, axes = np.linalg.eigh((density[1:] @ density[1:].conj().T).real)
    axis = np.where(np.abs(axes[:, -1]) < _DRIFT, 0, axes[:, -1])
    axis *= np.sign(axis[np.argmax(np.abs(axis).round(3))]) / np.linalg.norm(axis)
    return axis, float(np.sqrt(max(squares[:2].sum(), 0) / squares.sum()))


def _keeps_mesh(state: GroundState, reciprocal: np.ndarray) -> bool:
    before, after = point_keys(state.mesh), point_keys(state.mesh @ reciprocal)
    first, second = np.argsort(before), np.argsort(after)
    weights = state.mesh_weights
    return np.array_equal(before[first], after[second]) and np.allclose(weights[first], weights[second], 1e-8, 0)


def collinear_axis(state: GroundState, density: np.ndarray) -> np.ndarray | None:
    """The axis of a packed density, if the spins separate along it."""
    axis, across = principal_axis(density)
    return None if has_spin_orbit(state) or across > _DENSITY_TOLERANCE else axis


def is_real(state: GroundState, space: Space, density: np.ndarray) -> bool:
    """Whether k pairs with −k, as the collinear short cut needs: the mesh holds both, and no atom has a current."""
    currents = np.linalg.norm(space.split(density)[1].imag)
    return currents < _DENSITY_TOLERANCE * np.linalg.norm(density[1:]) and _keeps_mesh(state, -np.eye(3))


def _space_group(state: GroundState, space: Space) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rotations and translations of the atoms that also map the FFT grid onto itself."""
    import spglib

    kinds = [state.pseudos.index(pseudo) for pseudo in state.pseudos]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = spglib.get_symmetry((state.cell, state.positions, kinds), symprec=_POSITION_TOLERANCE)  # type: ignore
    if found is None:
        return []
    grid, kept = np.array(state.grid), []
    for rotation, translation in zip(found["rotations"].astype(int), found["translations"], strict=True):
        steps = np.rint(translation * grid)
        on_grid = np.linalg.norm((translation - steps / grid) @ state.cell) < _POSITION_TOLERANCE
        cartesian = space.cell.cartesian(rotation)
        rigid = np.abs(cartesian @ cartesian.T - np.eye(3)).max() < 1e-7
        if on_grid and rigid and not (grid[:, None] * rotation % grid).any():
            kept.append((rotation, steps % grid / grid))
    return kept


def _closed(operations: list[Operation], grid: np.ndarray) -> list[Operation]:
    """Drop operations until the rest is a group: those near a tolerance can pass while their products fail."""
    affine = np.zeros((len(operations), 5, 5), int)  # on grid indices; the last entry is −1 if antiunitary
    for matrix, operation in zip(affine, operations, strict=True):
        matrix[:3, :3] = grid[:, None] * operation.rotation // grid
        matrix[:4, 3] = [*np.rint(operation.translation * grid), 1]
        matrix[4, 4] = -1 if operation.antiunitary else 1
    weights = np.random.default_rng(0).integers(1, 2**40, (5, 5))

    def hashes(matrices: np.ndarray) -> np.ndarray:
        matrices[..., :3, 3] %= grid
        return (matrices * weights).sum((-1, -2))

    own, products = hashes(affine), np.array([hashes(matrix @ affine) for matrix in affine])
    kept = np.arange(len(operations))
    while (missing := ~np.isin(products[np.ix_(kept, kept)], own[kept])).any():
        kept = np.delete(kept, np.argmax(missing.sum(0) + missing.sum(1)))
    return [operations[index] for index in kept]


def find_group(state: GroundState, space: Space, density: np.ndarray, collinear: bool) -> Group:
    """The operations that keep the Hamiltonian and the mesh; `density` is packed, (4, length)."""
    space_group = [op for op in _space_group(state, space) if not space.pairs.size or space.pairs.images(*op)]

    def holds(operation: Operation) -> bool:
        change = FieldAction(operation, space, operation.on_pauli)(density) - density
        parts = slice(0, 1), slice(1, 4)
        small = all(np.linalg.norm(change[p]) < _DENSITY_TOLERANCE * np.linalg.norm(density[p]) for p in parts)
        return small and _keeps_mesh(state, operation.reciprocal)

    def search(spin_follows: bool) -> Group:
        operations = [IDENTITY]
        for rotation, translation in space_group:
            spin = space.cell.cartesian(rotation) * np.rint(np.linalg.det(rotation)) if spin_follows else np.eye(3)
            for antiunitary in (False, True):
                if antiunitary or translation.any() or not np.array_equal(rotation, IDENTITY.rotation):
                    sign = -1 if antiunitary and not collinear else 1
                    operations.append(Operation(rotation, translation, sign * spin, antiunitary))
        return _closed([IDENTITY, *filter(holds, operations[1:])], np.array(state.grid))

    # Spin-orbit coupling ties the spins to the lattice. Without it they may follow or stay: take the larger group.
    choices = (True,) if has_spin_orbit(state) else (False,) if collinear else (False, True)
    return max(map(search, choices), key=len)


def symmetrise_positions(group: Group, state: GroundState) -> np.ndarray:
    """The atoms moved onto their exact places, by less than the tolerance, so that images of states are states."""
    shifts = np.zeros_like(state.positions)
    for operation in group:
        offsets = (state.positions @ operation.rotation.T + operation.translation)[None] - state.positions[:, None]
        offsets -= np.round(offsets)
        shifts += offsets[np.arange(len(shifts)), np.argmin(np.abs(offsets).sum(-1), axis=1)]
    return state.positions + shifts / len(group)
