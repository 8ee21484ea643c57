"""The node for χ(ω) at one q."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import chain
from typing import Self

import numpy as np
from aiida import orm

from aiida_magnon.data.attributes import check_version, restored_peak, set_attributes
from aiida_magnon.data.response import ResponseData
from aiida_magnon.data.theory import THEORY
from aiida_magnon.errors import InputError
from aiida_magnon.spectra import Mode, Peak, Spectrum, main_peak

_INHERITED = (
    *("formula", "spin_orbit", "total_moment", "q_crystal", "q_cartesian", "q_length"),
    *("solver", "steps", "error", "columns"),
)
_OF_THE_MESH = ("k_mesh", "coarser_meshes", "basis_error")  # responses of the first release lack them


class SpectrumData(orm.ArrayData):
    """χ in μB²/meV with the paper's sign, on an energy grid and for one η, and the peaks in it."""

    @classmethod
    def from_spectrum(
        cls,
        response: ResponseData,
        spectrum: Spectrum,
        peaks: Sequence[Peak],
        branches: Sequence[Mode | Peak],
        steps: int | None = None,
    ) -> Self:
        """A new node. `branches` are the magnons, dark ones too; `steps` is given if the chains were cut short."""
        node = cls()
        node.set_array("energies", spectrum.energies)
        node.set_array("chi", spectrum.chi)
        values = {name: response.base.attributes.get(name) for name in _INHERITED}
        values |= {name: value for name, value in response.base.attributes.items() if name in (*THEORY, *_OF_THE_MESH)}
        if steps is not None and steps < values["steps"]:
            values |= {"steps": steps, "error": None}
        main = main_peak(list(peaks))
        unstable = any(magnon.unstable for magnon in chain(branches, peaks))
        warnings = [*response.base.attributes.get("warnings"), *spectrum.warnings]
        if unstable:
            warnings.append("negative magnon energy: the order is unstable, or the k-mesh too coarse")
        set_attributes(
            node,
            **values,
            eta=spectrum.eta,
            omega_min=spectrum.energies[0],
            omega_max=spectrum.energies[-1],
            energy=None if main is None else main.energy,
            energy_error=None if main is None else main.energy_error,
            peaks=[asdict(peak) for peak in peaks],
            peak_energies=[peak.energy for peak in peaks],
            peak_widths=[peak.width for peak in peaks],
            peak_weights=[peak.weight for peak in peaks],
            branches=[magnon.energy for magnon in branches],
            branch_widths=[magnon.intrinsic_width for magnon in branches],
            branch_errors=[magnon.energy_error for magnon in branches],
            branch_width_errors=[magnon.width_error for magnon in branches],
            branch_mesh_changes=[magnon.mesh_changes for magnon in branches],
            unstable=unstable,
            warnings=list(dict.fromkeys(warnings)),
        )
        return node

    def get_spectrum(self) -> Spectrum:
        check_version(self)
        values = self.base.attributes.all
        return Spectrum(
            q=np.array(values["q_cartesian"]),
            energies=self.get_array("energies"),
            eta=values["eta"],
            chi=self.get_array("chi"),
            columns=tuple(values["columns"]),
            warnings=tuple(values["warnings"]),
        )

    def get_peaks(self) -> list[Peak]:
        check_version(self)
        return [restored_peak(peak) for peak in self.base.attributes.get("peaks")]

    def get_branch_errors(self) -> list[tuple[float | None, float | None]]:
        """The errors from the k-mesh of the energy and the width of each of the `branches`, as `Peak` has them."""
        values = self.base.attributes.all
        if not values.get("coarser_meshes"):
            return [(None, None)] * len(values["branches"])
        stored = zip(values["branch_errors"], values["branch_width_errors"], strict=True)
        return [(np.inf, np.inf) if None in errors else errors for errors in stored]

    def get_response_node(self) -> ResponseData:
        """The node that this spectrum was computed from."""
        if self.creator is None:
            raise InputError(f"spectrum {self.pk} has no provenance here; export it with its creators")
        return self.creator.inputs.response
