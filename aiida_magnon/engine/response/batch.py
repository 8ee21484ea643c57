"""One batch of transitions, and the maps between its amplitudes and potentials or densities.

An amplitude has an *explicit* part over the computed bands, (blocks, bands, computed bands), and a *tail* in plane
waves, (blocks, bands, spinor size × plane waves), which is orthogonal to those bands. The source orbitals carry the
tail's √|W|, so g[V] is V ψ on the tail and `ratio` ⟨m|V ψ⟩ on the explicit part.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_magnon.engine.crystal.space import Density, Potential
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.groundstate.library import States
from aiida_magnon.engine.groundstate.model import Model
from aiida_magnon.engine.groundstate.occupations import Occupations
from aiida_magnon.engine.groundstate.projection import Projection
from aiida_magnon.engine.kernels.linear import add_combination, project_out, stack_padded
from aiida_magnon.engine.kernels.precision import in_single
from aiida_magnon.engine.kernels.simd import empty_cells
from aiida_magnon.engine.kernels.sparse import Pattern, add_outer, add_product
from aiida_magnon.engine.kernels.transform import Transform, scratch_cells
from aiida_magnon.engine.response.channels import Leg
from aiida_magnon.engine.response.plan import Block, stacked_weights


@dataclass(frozen=True, eq=False)
class Target:
    """Where the transitions of a batch end. The slices of one k-point share it."""

    hamiltonian: Hamiltonian
    bands: np.ndarray  # (blocks, computed bands, spinor size × plane waves)

    @classmethod
    def build(cls, model: Model, leg: Leg, states: Sequence[States]) -> "Target":
        hamiltonian = Hamiltonian(model, leg.target_spin, [(item.k, item.miller) for item in states], leg.direction < 0)
        bands = stack_padded([item.vectors.conj() if leg.direction < 0 else item.vectors for item in states])
        return cls(hamiltonian, bands.reshape(*bands.shape[:2], bands.shape[2] * bands.shape[3]))

    @property
    def nbytes(self) -> int:
        return self.bands.nbytes + self.hamiltonian.projection.rows.nbytes

    def in_single(self) -> "Target":
        return Target(self.hamiltonian.in_single(), in_single(self.bands))


class Batch:
    def __init__(
        self,
        blocks: Sequence[Block],
        leg: Leg,
        occupations: Occupations,
        model: Model,
        sources: Sequence[States],
        target: Target,
    ) -> None:
        self.blocks, self.leg, self.target = blocks, leg, target
        self.differences, explicit, tail = stacked_weights(blocks, occupations)
        self.members, self.exists = np.flatnonzero(tail), explicit != 0
        self.ratio = np.sqrt(np.abs(explicit) / np.where(tail, np.abs(tail), 1)[:, :, None])
        self.explicit_signs, self.tail_signs = np.sign(explicit), np.where(tail < 0, -1.0, 1.0)
        self.energies = stack_padded([block.source.energies[block.bands] for block in blocks])
        self._has_explicit, self._has_negative = bool(explicit.any()), bool((tail < 0).any())

        ions = model.ions
        orbitals = stack_padded([states.vectors[block.bands] for block, states in zip(blocks, sources, strict=True)])
        self._sources = (orbitals.conj() if leg.direction < 0 else orbitals) * np.sqrt(np.abs(tail))[:, :, None, None]
        self._pattern: Pattern | None = None
        if ions.space.pairs.size:
            projection = Projection(ions, [(states.k, states.miller) for states in sources], leg.direction < 0)
            self._sources, self._projections = projection.orbitals(self._sources)
            self._pattern = self.hamiltonian.projection.pattern(leg.components, projection)
        millers = [ions.cell.along_grid(leg.direction * states.miller) for states in sources]
        self._transform = Transform(ions.cell.grid, millers, ions.spinor_size)
        self._kept: np.ndarray | None = None
        self.cells = self._transform.cells(len(self.members))
        self.tail_shape = (*tail.shape, self.bands.shape[2])

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self.target.hamiltonian

    @property
    def bands(self) -> np.ndarray:
        return self.target.bands

    @property
    def nbytes(self) -> int:
        """Without the target."""
        return self._sources.nbytes

    def in_single(self, target: Target) -> "Batch":
        """A copy that takes and gives amplitudes in single precision, as `target` does. Its densities stay double."""
        assert self._kept is None
        single = in_single(self, (Batch,))
        single.target = target
        return single

    def keep_orbitals(self) -> None:
        """Spend `cells` of memory to save a transform each time that the sources are needed in real space."""
        self._kept = self._transform.to_real(self.members, self._sources, empty_cells(self.cells))

    def orbitals(self) -> np.ndarray:
        """The sources in real space. Unless they are kept, valid until this thread asks another batch."""
        if self._kept is not None:
            return self._kept
        if self.bands.dtype == complex:
            return self._transform.to_real(self.members, self._sources, scratch_cells("orbitals", self.cells))
        cells = self._transform.cells(len(self.members), 32)
        return self._transform.to_real(self.members, self._sources, scratch_cells("single orbitals", cells))

    def spinors(self, tail: np.ndarray) -> np.ndarray:
        """A view with the spinor components apart."""
        return tail.reshape(*tail.shape[:2], self.hamiltonian.spinor_size, -1)

    def _add_field(self, potential: Potential, orbitals: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """Add V ψ to `tail`, then move its part along the computed bands out, and return that."""
        projection, field = self.hamiltonian.projection, (potential.field, self.leg.components)
        product = np.zeros_like(tail) if projection.has_overlap else tail
        self.hamiltonian.transform.run(self.members, target=self.spinors(product), orbitals=orbitals, field=field)
        if self._pattern is not None:
            weights = np.zeros_like(self._projections)
            add_product(weights, potential.matrices, self._pattern, self._projections)
            projection.finish(self.spinors(product), weights)
        if product is not tail:
            tail += product
        return project_out(tail, self.bands)

    def couple(self, potential: Potential, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g[potential], explicit and tail."""
        tail = np.zeros(self.tail_shape, complex)
        return self.ratio * self._add_field(potential, orbitals, tail), tail

    def merge(self, explicit: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """The change of each source orbital, all in plane waves."""
        if not self._has_explicit:
            return tail
        merged = tail.copy()
        add_combination(merged, self.ratio * explicit, self.bands)
        return merged

    def add_density(self, merged: np.ndarray, orbitals: np.ndarray, density: Density, rounder: float) -> None:
        """density += g† x, which is Ω ρ."""
        field, source = (density.field, self.leg.components), self.spinors(merged)
        if self._pattern is not None:
            source, projections = self.hamiltonian.projection.orbitals(source)
            add_outer(density.matrices, self._pattern, projections, self._projections, rounder)
        self.hamiltonian.transform.run(self.members, source=source, orbitals=orbitals, density=field, rounder=rounder)

    def begin_metric(
        self, x: tuple[np.ndarray, np.ndarray], out_tail: np.ndarray, density: Density, rounder: float
    ) -> None:
        """The half of M x that comes before the kernel: sign(W) (H − ε) on the merged amplitude, and its density.

        H maps the computed bands onto themselves, so the tail of that product is the product on the tail,
        and one transform to real space serves both.
        """
        projections = self.hamiltonian.apply(
            self.spinors(self.merge(*x)),
            self.members,
            self.energies,
            self.spinors(out_tail),
            orbitals=self.orbitals(),
            density=(density.field, self.leg.components),
            rounder=rounder,
        )
        if self._pattern is not None:
            add_outer(density.matrices, self._pattern, projections, self._projections, rounder)
        if self._has_negative:
            out_tail *= self.tail_signs[:, :, None]

    def finish_metric(self, explicit: np.ndarray, out: tuple[np.ndarray, np.ndarray], field: Potential | None) -> None:
        """Add g[field], and set the explicit part, of which `begin_metric` has left a share in the tail."""
        out_explicit, out_tail = out
        parts = (
            project_out(out_tail, self.bands) if field is None else self._add_field(field, self.orbitals(), out_tail)
        )
        diagonal = self.differences * explicit
        parts -= self.tail_signs[:, :, None] * self.ratio * diagonal
        out_explicit[:] = self.ratio * parts + self.explicit_signs * diagonal
