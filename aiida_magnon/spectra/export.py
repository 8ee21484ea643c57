"""Spectra and peaks as files for other programs."""

import io
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aiida_magnon.errors import InputError
from aiida_magnon.formats import plot_chi
from aiida_magnon.formats.atomic import atomic_path
from aiida_magnon.spectra.analysis.peaks import Peak
from aiida_magnon.spectra.neutrons.spectrum import Spectrum
from aiida_magnon.spectra.neutrons.view import View

FORMAT_VERSION = 1
_Q_COLUMNS = ("point", "qx_invA", "qy_invA", "qz_invA")


def write_plot_chi(path: str | PathLike[str], spectrum: Spectrum) -> None:
    """Write the computed columns in the format and sign of turbo_spectrum.x."""
    plot_chi.write_plot_chi(Path(path), spectrum.energies, spectrum.chi, spectrum.columns)


def write_csv(path: str | PathLike[str], spectra: Sequence[Spectrum]) -> None:
    """One row for each q and energy, with S and χ in μB²/meV. The cells of columns not computed are empty."""
    elements = [(row, column) for row in range(3) for column in range(3)]
    names = [f"{part}_chi_{'xyz'[row]}{'xyz'[column]}" for row, column in elements for part in ("re", "im")]

    def rows() -> Iterable[list[object]]:
        for point, spectrum in enumerate(spectra, 1):
            for energy, intensity, chi in zip(
                spectrum.energies, spectrum.structure_factor(), spectrum.chi, strict=True
            ):
                cells = [point, *spectrum.q, energy, spectrum.eta, intensity]
                for row, column in elements:
                    value = chi[row, column]
                    cells += [value.real, value.imag] if column + 1 in spectrum.columns else ["", ""]
                yield cells

    write_table(path, (*_Q_COLUMNS, "energy_meV", "eta_meV", "S", *names), rows())


def write_peaks_csv(path: str | PathLike[str], q: ArrayLike, peaks: Sequence[Sequence[Peak]]) -> None:
    """One row for each peak; `q` is (points, 3) in Å⁻¹, with a list of peaks for each."""
    vectors = np.asarray(q, float)
    if vectors.shape != (len(peaks), 3):
        raise InputError(f"q has shape {vectors.shape}; give one vector for each of the {len(peaks)} lists of peaks")
    names: tuple[str, ...] = ("energy_meV", "width_meV", "intrinsic_width_meV", "weight", "neutron_weight", "unstable")
    names += ("energy_error_meV", "width_error_meV")

    def cells(peak: Peak) -> list[object]:
        values = (getattr(peak, name.removesuffix("_meV")) for name in names)
        return ["" if value is None else value for value in values]

    rows = ([index + 1, *vectors[index], *cells(peak)] for index, found in enumerate(peaks) for peak in found)
    write_table(path, (*_Q_COLUMNS, *names), rows)


def write_view_csv(path: str | PathLike[str], view: View) -> None:
    """One row for each pixel, which `read_measurement` reads. The intensity is empty where neutrons do not reach."""
    shape, along_q = view.intensity.shape, len(view.axes) - view.has_energy_axis
    names = {"path": ["distance_invA"], "powder": ["Q_invA"]}.get(view.kind, ["x", "y"])[:along_q]
    names += ["energy_meV"] * view.has_energy_axis
    columns = list(np.meshgrid(*(axis.values for axis in view.axes), indexing="ij"))
    if view.hkl is not None:
        names += "hkl"
        columns += list(
            np.moveaxis(
                np.broadcast_to(view.hkl[..., None, :] if view.has_energy_axis else view.hkl, (*shape, 3)), -1, 0
            )
        )
    rows = np.column_stack([column.ravel() for column in (*columns, view.intensity)]).tolist()
    write_table(path, (*names, "intensity"), ([*row[:-1], "" if np.isnan(row[-1]) else row[-1]] for row in rows))


def write_hdf5(path: str | PathLike[str], spectra: Sequence[Spectrum]) -> None:
    """One group for each q, named q0001 and so on."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as root:
        root.attrs.update(
            format="aiida-magnon spectra", format_version=FORMAT_VERSION, sign="Im chi_xx < 0 at a magnon"
        )
        for point, spectrum in enumerate(spectra, 1):
            group = root.create_group(f"q{point:04d}")
            group.attrs["columns"] = spectrum.columns
            for name, values, unit in (
                ("q", spectrum.q, "1/angstrom"),
                ("energies", spectrum.energies, "meV"),
                ("eta", spectrum.eta, "meV"),
                ("chi", spectrum.chi, "mu_B^2/meV"),
                ("structure_factor", spectrum.structure_factor(), "mu_B^2/meV"),
            ):
                group.create_dataset(name, data=values).attrs["unit"] = unit
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(buffer.getvalue())


def write_table(path: str | PathLike[str], names: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """CSV with one line of names. Truth values are 0 and 1."""
    with atomic_path(Path(path)) as temporary, temporary.open("w") as file:
        print(*names, sep=",", file=file)
        for row in rows:
            print(*(cell if isinstance(cell, str) else f"{cell:.12g}" for cell in row), sep=",", file=file)
