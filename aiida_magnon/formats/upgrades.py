"""What results and reports of format 1, and checkpoints of formats 1 and 2, lack. It is supplied as they are read."""

from collections.abc import Iterable
from typing import Any

from aiida_magnon.formats.caveats import coded, codes_of

# A phrase of each warning that the engine wrote without a code.
_CODES = {
    "the occupations are fixed, but": "bands_overlap",
    "the compressed basis holds a magnon's energy only": "basis_unconverged",
    "the density is self-consistent only to": "density_unconverged",
    "the reduced solver has reached the limit of its accuracy": "solver_stalled",
    "broke down and cannot go on": "chain_breakdown",
    "is indefinite: the ground state is unstable": "indefinite_metric",
    "q is off the k-mesh": "q_off_mesh",
}


def with_codes(warnings: Iterable[str]) -> list[str]:
    """The engine's warnings of format 1, each with its code. Any other text is left as it is."""

    def upgraded(warning: str) -> str:
        code = next((code for phrase, code in _CODES.items() if phrase in warning), None)
        return warning if code is None or codes_of([warning]) else coded(code, warning)

    return [upgraded(warning) for warning in warnings]


def upgraded_checkpoint(header: dict[str, Any]) -> dict[str, Any]:
    """The header in the present format. An old reduced model only supplies its functions, as a start.

    `outdated_with` names the features of a calculation with which the checkpoint is not of its `revision` after all.
    """
    header = {"shares": {}, **header}
    if header["format_version"] >= 3:
        return {**header, "outdated_with": []}
    header = {"refined": False, **header}  # format 1 never refined with spin-orbit coupling
    # Revision 1 differs from these formats' revision 0 only in the filling for cold smearing in a gap, and in the
    # projectors of U in the compressed basis. That basis alone had a `k_mesh` then.
    is_compressed = "k_mesh" in header["identity"]
    header |= {"revision": 1, "outdated_with": ["filling", "hubbard"] if is_compressed else ["filling"]}
    if "shells" in header:
        kinds = ["field", "tilt", *["correction"] * (header["shells"] - 2)]
        header |= {"sets": [{"kind": kind} for kind in kinds], "circumstances": None, "precisions": [1] * 3}
        header["band"] = None
    if "passes" in header:  # its sums over the meshes have another form, and are made again
        header |= {"sums": {}, "edges": {}, "ended": {}, "arrays": []}
    return header
