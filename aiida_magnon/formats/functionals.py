"""Which functional a name from pw.x or from a UPF file stands for."""

import re

from aiida_magnon.errors import UnsupportedError
from aiida_magnon.formats.groundstate import Functional

_EMPTY_TERMS = {"NOGX", "NOGC", "NOMETA", "NONLC", "NONE"}
_OURS: dict[frozenset[str], Functional] = {
    frozenset({"LDA"}): "PZ",
    frozenset({"PZ"}): "PZ",
    frozenset({"SLA", "PZ"}): "PZ",
    frozenset({"SLA", "PZ", "LDA"}): "PZ",
    frozenset({"PW"}): "PW",
    frozenset({"SLA", "PW"}): "PW",
    frozenset({"PBE"}): "PBE",
    frozenset({"SLA", "PW", "PBE"}): "PBE",
    frozenset({"SLA", "PW", "PBX", "PBC"}): "PBE",
    frozenset({"SLA", "PW", "PBX", "PBC", "PBE"}): "PBE",
    frozenset({"PBESOL"}): "PBESOL",
    frozenset({"SLA", "PW", "PSX", "PSC"}): "PBESOL",
    frozenset({"SLA", "PW", "PSX", "PSC", "PBESOL"}): "PBESOL",
    frozenset({"LDA_X", "LDA_C_PZ"}): "PZ",
    frozenset({"LDA_X", "LDA_C_PW"}): "PW",
    frozenset({"GGA_X_PBE", "GGA_C_PBE"}): "PBE",
    frozenset({"GGA_X_PBE_SOL", "GGA_C_PBE_SOL"}): "PBESOL",
}
_LOCAL_TERMS = {
    "LDA",
    "NOX",
    "SLA",
    "SL1",
    "RXC",
    "KZK",
    "NOC",
    "PZ",
    "VWN",
    "RPA",
    "PW",
    "WIG",
    "HL",
    "OBZ",
    "OBW",
    "GL",
}
_HYBRID = re.compile(r"\bHF\b|HSE|PBE0|PB0X|B3LP|B3LYP|X3LP|X3LYP|GAUP|SCAN0|TPSS0|B86BPBEX|BHAHLYP|BHANDHLYP|\bOEP\b")
# XC-exchange-correlation-their gradient terms-...: I marks pw.x's own numbers, L those of Libxc.
_INDEXED = re.compile(r"XC((?:-\d{1,9}[IL]?){2,})")
_OURS_INDEXED: dict[str, Functional] = {
    **{f"{exchange} {correlation}": "PZ" for exchange in ("1I", "1L") for correlation in ("1I", "9L")},
    **{f"{exchange} {correlation}": "PW" for exchange in ("1I", "1L") for correlation in ("4I", "12L")},
    "1I 4I 3I 4I": "PBE",
    "0 0 101L 130L": "PBE",
    "1I 4I 10I 8I": "PBESOL",
    "0 0 116L 133L": "PBESOL",
}
# pw.x 6.7 marks nothing, and writes numbers only when a term is from Libxc. So 4 is Libxc's Hedin-Lundqvist
# correlation, not pw.x's PW. Only 1, which is no correlation in Libxc, must be pw.x's PZ.
_OURS_UNMARKED: dict[str, Functional] = {
    "1 1": "PZ",
    "1 9": "PZ",
    "1 12": "PW",
    "0 0 101 130": "PBE",
    "0 0 116 133": "PBESOL",
}
REMEDY = "rerun pw.x with LDA (PZ or PW), PBE or PBEsol"


def functional_named(name: str) -> Functional:
    """'PZ', 'PW', 'PBE' or 'PBESOL' for any spelling of these; `UnsupportedError` for every other functional."""
    name = " ".join(name.upper().split())
    if indexed := _INDEXED.fullmatch(name):
        numbers = [term.lstrip("0") if re.search("[1-9]", term) else "0" for term in indexed[1].split("-")[1:]]
        key = re.sub("( 0)+$", "", " ".join(numbers))
        found, local = _OURS_INDEXED.get(key) or _OURS_UNMARKED.get(key), key.count(" ") < 2
    else:
        terms = frozenset(re.findall(r"[^\s+,:-]+", re.sub(r"\bXC_", "", name))) - _EMPTY_TERMS
        found, local = _OURS.get(terms), terms <= _LOCAL_TERMS
    if found:
        return found
    if _HYBRID.search(name):
        raise UnsupportedError(f"the hybrid functional {name!r} is not supported; {REMEDY}", "hybrid")
    if local:
        raise UnsupportedError(f"the local functional {name!r} is not supported; {REMEDY}")
    raise UnsupportedError(f"the GGA, meta-GGA or van der Waals functional {name!r} is not supported; {REMEDY}", "gga")


def lda_flavour(name: str) -> Functional:
    """As `functional_named`, for a caller that needs 'PZ' or 'PW'."""
    functional = functional_named(name)
    if functional not in ("PZ", "PW"):
        raise UnsupportedError(f"{name.strip()!r} is a GGA, not LDA; use LDA (PZ or PW) pseudopotentials", "gga")
    return functional
