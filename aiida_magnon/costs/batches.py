"""The solvers in plane waves, which work on batches of transitions: a reduced model, or a Lanczos chain."""

import math
from dataclasses import dataclass

from aiida_magnon.costs import core
from aiida_magnon.costs.cost import Memory, windows
from aiida_magnon.costs.fields import FieldCosts
from aiida_magnon.costs.functions import CANDIDATE_BYTES, Functions
from aiida_magnon.costs.sizes import COMPLEX, CellSizes, MeshSizes, Resources, Solve
from aiida_magnon.costs.states import WITH_SINGLES, StateCosts, divide, team_speed
from aiida_magnon.formats.settings import EngineSettings

GRID_BYTES = 150e6  # these five are the engine's
ROWS = 64
_LEAST_GRID_BYTES = 10e6
_TAIL_BYTES = 20e6
_BATCH_CELLS = 200_000
_ORDERS = 5  # of the series, for the tilts
_ROWS_IN_STERNHEIMER = 8  # copies of the right-hand sides
_PRODUCTS_PER_EQUATION = 10  # with H in single precision, those that make its side and its density among them
_LOOSE = 0.02, 0.28  # an `energy_tolerance`, and the share of them that it takes, from the runs of examples/magnets
_TIGHTENING = 0.15  # the power of the tolerance by which that share grows, from the benchmark's large cells
_POLE_COPIES = 2  # of the couplings, while the near ones are sorted into intervals
_FREQUENCIES_PER_PROBE = 2  # at which the density of the poles is needed
_SCAN_BYTES = 30e6  # at most, for solving the model at many frequencies
_SCANNED = 400  # frequencies
_POLE_FLOPS = 100  # for each pole, round and pair of functions
_CHAIN_STEPS = 1000  # for which the time is given, if a tolerance is to end the chains
_HALF_REGISTER = 4  # orbitals
_PADDING = 1.05  # of the blocks of a batch, to one shape


@dataclass(frozen=True)
class SolverCost:
    memory: Memory
    optional: float  # bytes on each rank
    seconds: float


def chain_steps(settings: EngineSettings) -> int:
    return min(settings.itermax, _CHAIN_STEPS) if settings.tolerance else settings.itermax


class BatchCosts:
    def __init__(self, cell: CellSizes, settings: EngineSettings, resources: Resources) -> None:
        self._cell = cell
        self._settings = settings
        self._resources = resources
        self._ranks = resources.ranks
        self._threads = settings.threads
        is_reduced = settings.solver == "reduced"
        self.fields = FieldCosts(cell, resources, is_reduced)
        self.states = StateCosts(cell, resources.ranks, is_reduced and settings.threads == 1)
        self.solver = self._reduced if is_reduced else self._chain
        # Bytes of one block, which is one leg at one k-point.
        self._sources = cell.occupied * cell.orbital_bytes
        with_duals = 1 + (is_reduced and cell.is_augmented)
        self._target = with_duals * cell.computed * cell.orbital_bytes + self.states.projector_bytes
        # Its transitions from the occupied bands to those that are not full.
        self._poles = cell.occupied * (cell.computed + cell.occupied - 2 * cell.filled) * cell.has_poles

    def _fetched(self, mesh: MeshSizes, solve: Solve, blocks: float, team: int) -> Memory:
        """The states that the batches are made from. blocks: those of one team."""
        resources = self._resources
        if self._ranks == 1:
            return Memory()
        star = self._cell.computed * self._cell.orbital_bytes
        stars = min(mesh.stars + solve.new_stars, 2 * solve.blocks)
        here = min(stars, 2 * blocks * math.ceil(resources.sharing / team))
        touched = min(here, 2 * blocks / team + stars / self._ranks)
        return windows(here * star, resources, touched / here)

    def _on_grid(self, solve: Solve, count: float) -> tuple[float, float]:
        """Bytes of as many of these densities as are on the grid of the orbitals at one time, and of one."""
        one = COMPLEX * solve.components * (self._cell.orbital_points + self._cell.elements)
        return min(count * one * self._threads, max(GRID_BYTES / self._ranks, _LEAST_GRID_BYTES)), one

    def _sternheimer(self, solve: Solve, functions: Functions, team: int) -> Memory:
        generators = math.ceil(functions.per_round / solve.fixing)
        on_grid, one = self._on_grid(solve, generators * (_ORDERS + 1))
        on_grid = max(on_grid, (_ORDERS + 1) * one * self._threads)
        side = self._sources / team
        room = min(ROWS * self._cell.orbital_bytes, max(_TAIL_BYTES, self._target / team / 2))
        rows = max(side, min(room, generators * side))
        making = (self.states.making_projectors() + self._sources + self._target) / team
        packed = (functions.per_round + 2 * _ORDERS * generators) * solve.components * self.fields.packed
        own = self._threads * max(_ROWS_IN_STERNHEIMER * rows, making) + on_grid + 2 * one + packed
        return Memory(own) + windows(on_grid / (_ORDERS + 1), self._resources)

    def _residuals(self, solve: Solve, functions: Functions, poles: float) -> float:
        """Bytes, while the density of this rank's poles is made."""
        columns = _FREQUENCIES_PER_PROBE * functions.drives * (1 + solve.is_halved)
        each = max(solve.components * self.fields.packed, 3 * COMPLEX * poles)
        together = max(columns * each, min(CANDIDATE_BYTES / self._ranks, functions.probes * columns * each))
        on_grid, one = self._on_grid(solve, together / each)
        candidates = functions.while_growing(solve.components * self._cell.packed_bytes) / 2
        return 2 * together + on_grid + 2 * one + candidates * solve.components * self.fields.packed

    def _reduced(self, mesh: MeshSizes, solve: Solve) -> SolverCost:
        functions = Functions.expected(self._cell, solve, self._settings)
        blocks, team = divide(solve.blocks, self._ranks, self.states.largest_team)
        function = solve.components * self.fields.packed
        batch = WITH_SINGLES * (self._sources + self._target) / team + self.states.overlap_bytes
        poles = self._poles * blocks / team
        couplings = COMPLEX * functions.most * poles
        held = Memory(functions.held * function + (1 + solve.is_halved) * couplings + self._threads * batch)
        held += self.fields.kernel(solve)

        scan = min(_SCAN_BYTES, _SCANNED * (couplings + COMPLEX * functions.most**2))
        passing = [
            functions.while_growing(function * self._ranks) * function,
            self.fields.kernel_bytes(solve, functions.per_round) + 2 * functions.per_round * function,
            _POLE_COPIES * couplings,
            (scan + self._residuals(solve, functions, poles)) * self._cell.has_poles,
        ]
        restart = Memory(on_first=2 * functions.per_round * function * self._ranks * (self._ranks > 1))
        memory = held + (Memory(max(passing)) | self._sternheimer(solve, functions, team) | restart)
        memory = (memory | self.fields.new_sphere()) + self._fetched(mesh, solve, blocks, team)
        seconds = self._reduced_seconds(solve, functions, blocks / team_speed(team))
        return SolverCost(memory, (blocks - 1) * batch, seconds)

    def _products_per_equation(self) -> float:
        """A loose goal for the energies needs both fewer orders of the series and fewer steps for each."""
        settings = self._settings
        if settings.tolerance or not settings.energy_tolerance:
            return _PRODUCTS_PER_EQUATION
        loose, share = _LOOSE
        return _PRODUCTS_PER_EQUATION * min(share * max(loose / settings.energy_tolerance, 1) ** _TIGHTENING, 1)

    def _reduced_seconds(self, solve: Solve, functions: Functions, blocks: float) -> float:
        """blocks: as many as one rank alone would do in the same time."""
        cell = self._cell
        equations = functions.equations(solve.fixing)
        explicit = (_FREQUENCIES_PER_PROBE * functions.residuals / solve.fixing + 2 * functions.count) * cell.has_poles
        product = self.states.product_seconds(cell.computed) / 2 + core.CALL_SECONDS / max(cell.occupied, 4 * ROWS)
        orbitals = blocks * cell.occupied * (self._products_per_equation() * equations + explicit) * product
        on_atoms = (equations + explicit + functions.count) * self.fields.augmentation_seconds(solve.components)
        poles = _POLE_FLOPS * functions.rounds * functions.count**2 * self._poles * blocks / core.FLOPS
        return orbitals / self._threads + functions.seconds(self.fields, solve) + on_atoms + poles

    def _chain(self, mesh: MeshSizes, solve: Solve) -> SolverCost:
        cell = self._cell
        is_hermitian = self._settings.pseudo_hermitian
        orbitals = solve.blocks * cell.occupied
        cells = cell.spinor_size * cell.orbital_points
        batch = min(ROWS, 8 + orbitals / 8, 8 * max(1 + (cells <= 4 * _BATCH_CELLS), _BATCH_CELLS // cells))
        mine = min(math.ceil(orbitals / batch / self._ranks) * batch, orbitals)
        blocks = min(math.ceil(mine / cell.occupied) + (self._ranks > 1), solve.blocks)
        vectors = 5 if is_hermitian else 7  # the sources among them
        held = _PADDING * (vectors * mine * cell.orbital_bytes + blocks * (self._target + self.states.overlap_bytes))
        step = self.fields.kernel_bytes(solve, 1) + self._threads * 4 * batch * cell.orbital_bytes
        memory = Memory(held + max(step, self.states.making_projectors())) + self.fields.kernel(solve)
        memory += self._fetched(mesh, solve, blocks, 1)

        on_orbitals = 2 * mine * self.states.product_seconds(cell.computed) + mine / batch * core.CALL_SECONDS
        on_fields = self.fields.kernel_seconds(solve) + 2 * self.fields.augmentation_seconds(solve.components)
        products = chain_steps(self._settings) * (1 if is_hermitian else 2)
        half_empty = (
            blocks if cell.occupied > batch else mine / batch
        )  # registers: the last of a k-point, or of a batch
        in_real_space = COMPLEX * cells * (mine + _HALF_REGISTER * half_empty)
        return SolverCost(memory, in_real_space, products * (on_orbitals / self._threads + on_fields))
