"""Norm-conserving, ultrasoft and PAW pseudopotentials in the Unified Pseudopotential Format, versions 1 and 2."""

from aiida_magnon.formats.upf.averaging import j_averaged
from aiida_magnon.formats.upf.reader import parse_upf, read_header, read_upf
from aiida_magnon.formats.upf.sections import UpfHeader

__all__ = ["UpfHeader", "j_averaged", "parse_upf", "read_header", "read_upf"]
