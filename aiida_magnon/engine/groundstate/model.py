"""The Kohn-Sham model: the ions, the list of terms, a density, and the potential that follows from them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.crystal.space import Density, Potential, Space
from aiida_magnon.engine.crystal.spin import SPINOR_COMPONENTS, SPINOR_PAULI
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.terms.augmentation import Augmentation, AugmentedSpecies
from aiida_magnon.engine.terms.hartree import Hartree
from aiida_magnon.engine.terms.hubbard import Hubbard, HubbardProjectors
from aiida_magnon.engine.terms.local import ionic_fields
from aiida_magnon.engine.terms.one_centre import OneCentre, spheres_of
from aiida_magnon.engine.terms.projectors import Projectors
from aiida_magnon.engine.terms.term import Linearised, Term
from aiida_magnon.engine.terms.xc import ExchangeCorrelation, Flavour
from aiida_magnon.engine.terms.xc.local import has_gradients


class Ions:
    """What does not depend on the density.

    With an `axis`, the magnet is collinear along it: orbitals are scalars with `spin` 0 (along the axis) or 1.
    Without one they are spinors, and `spin` is always 0.
    """

    def __init__(self, system: System, cell: Cell, margin: float = 0.0) -> None:
        """cell: with the grid of the orbitals. margin: bohr⁻¹, by which plane waves may lie beyond the cutoff."""
        state, space, positions = system.state, system.space, system.space.pairs.positions
        self.space, self.positions, self.axis, self.cutoff = space, positions, system.axis, state.cutoff
        self.cell = cell
        self.spinor_size = 2 if self.axis is None else 1
        self.spins = range(1 if self.axis is None else 2)
        self.local, self._core = ionic_fields(space.waves, state.pseudos, positions, state.cutoff_2d)
        reach = (np.sqrt(state.cutoff) + margin) ** 2
        self.projectors = Projectors(self.cell, state.pseudos, positions, reach, self.spinor_size)
        self.shells = None
        if state.hubbard:
            self.shells = HubbardProjectors(replace(state, cutoff=reach), self.cell, positions, self.projectors)
        self.flavour = Flavour(state.functional, system.spin_axis, sign_axis=state.sign_axis)
        self._slab, self._pseudos = state.cutoff_2d, state.pseudos
        self._spheres = spheres_of(state.pseudos, self.flavour)
        species = {
            p: AugmentedSpecies(p, system.response_cutoff) for p in dict.fromkeys(state.pseudos) if p.augmentation
        }
        self._species = [species.get(pseudo) for pseudo in state.pseudos]
        self.augmentation = self.augmentation_in(space)

    def terms(self, as_pw: bool = False) -> list[Term]:
        """Those that depend on the density. as_pw: with pw.x's form of the GGA in place of ours."""
        flavour = replace(self.flavour, as_pw=as_pw)
        terms: list[Term] = [
            partial(Hartree, self.space.waves, self._slab),
            partial(ExchangeCorrelation, flavour, self.space.waves, self._core),
        ]
        if self.shells:
            terms.append(partial(Hubbard, self.space))
        if any(self._spheres):
            spheres = spheres_of(self._pseudos, flavour) if as_pw else self._spheres
            terms.append(partial(OneCentre, spheres, flavour, self.space))
        return terms

    @property
    def differs_from_pw(self) -> bool:
        """Whether pw.x's density was made with another form of the functional."""
        return has_gradients(self.flavour.functional) and (self.flavour.axis is None or any(self._spheres))

    def augmentation_in(self, space: Space) -> Augmentation:
        return Augmentation(space, self.cell, self.cutoff, self._species)

    @property
    def pauli(self) -> np.ndarray:
        """(components, 4): the elements of 1, σx, σy, σz between the spin states that the potential connects."""
        return SPINOR_PAULI if self.axis is None else np.array([[1, *self.axis], [1, *-self.axis]], complex)

    def components(self, spin: int) -> np.ndarray:
        """(spinor size, spinor size): the rows of `pauli` that act on orbitals of this `spin`."""
        return SPINOR_COMPONENTS if self.axis is None else np.array([[spin]])


@dataclass(frozen=True, eq=False)
class Model:
    ions: Ions
    density: Density  # n, mx, my, mz
    as_pw: bool = False

    @cached_property
    def terms(self) -> list[Linearised]:
        return [term(self.density) for term in self.ions.terms(self.as_pw)]

    @cached_property
    def potential(self) -> Potential:
        """Along 1, σx, σy, σz."""
        potential = self.density.zeros()
        potential.field[0] = self.ions.local
        for term in self.terms:
            term.add_potential(potential)
        return potential

    @cached_property
    def felt(self) -> Potential:
        """What the orbitals feel: complex, on their grid, by the components of `Ions.pauli`."""
        ions, potential = self.ions, self.potential.mixed(self.ions.pauli)
        return potential if ions.augmentation.is_trivial else ions.augmentation.lower(ions.space.pack(potential))
