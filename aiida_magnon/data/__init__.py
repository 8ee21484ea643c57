"""The nodes that hold results. Energies are in meV; q is in crystal coordinates and in Å⁻¹."""

from aiida_magnon.data.dispersion import DispersionData
from aiida_magnon.data.response import ResponseData
from aiida_magnon.data.spectrum import SpectrumData
from aiida_magnon.data.view import ViewData

__all__ = ["DispersionData", "ResponseData", "SpectrumData", "ViewData"]
