"""Spectra from the results of the engine, in meV, μB²/meV and Å⁻¹, with the sign of the paper.

The names below and those of `aiida_magnon.spectra.plots` are public; the other modules are not.
"""

from aiida_magnon.spectra.accuracy import ConvergenceWarning
from aiida_magnon.spectra.analysis.branches import Branch, track_branches
from aiida_magnon.spectra.analysis.exchange import Exchange, Shell, fit_exchange
from aiida_magnon.spectra.analysis.modes import Mode
from aiida_magnon.spectra.analysis.peaks import Peak, main_peak
from aiida_magnon.spectra.analysis.stiffness import Stiffness, fit_stiffness
from aiida_magnon.spectra.export import write_csv, write_hdf5, write_peaks_csv, write_plot_chi
from aiida_magnon.spectra.loading import load
from aiida_magnon.spectra.neutrons.spectrum import Spectrum
from aiida_magnon.spectra.result import Result

__all__ = [
    "Branch",
    "ConvergenceWarning",
    "Exchange",
    "Mode",
    "Peak",
    "Result",
    "Shell",
    "Spectrum",
    "Stiffness",
    "fit_exchange",
    "fit_stiffness",
    "load",
    "main_peak",
    "track_branches",
    "write_csv",
    "write_hdf5",
    "write_peaks_csv",
    "write_plot_chi",
]
