"""Finding results, and what they were made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_magnon.data import DispersionData, ResponseData, SpectrumData
from aiida_magnon.data.attributes import reduced_formula
from aiida_magnon.data.theory import functional_label
from aiida_magnon.errors import InputError, UnsupportedError

Range = tuple[float | None, float | None]
Hubbard = bool | Mapping[str, float]
Results = ResponseData | SpectrumData | DispersionData


@dataclass(frozen=True)
class Origin:
    """What a result was made from. A ground state from a plain folder has no pw.x calculation or pseudopotentials."""

    structure: orm.StructureData | None
    pseudos: dict[str, orm.Data]  # by kind
    code: orm.AbstractCode
    pw_code: orm.AbstractCode | None
    ground_state: orm.CalcJobNode | None
    calculations: list[orm.CalcJobNode]  # the engine's jobs that gave the responses, oldest first


def find_dispersions(
    formula: str | None = None,
    gap: Range | None = None,
    stiffness: Range | None = None,
    unstable: bool | None = None,
    functional: str | None = None,
    hubbard: Hubbard | None = None,
) -> list[DispersionData]:
    """Dispersions, newest first. `gap` (meV) and `stiffness` (meV Å²) are (low, high); either bound may be None.

    `functional` is 'LDA', 'PZ', 'PW', 'PBE' or 'PBEsol'. `hubbard` is True, False, or U in eV like {'Ni-3d': 6}.
    """
    theory = _theory_filters(functional, hubbard)
    return _find(DispersionData, formula, {"unstable": unstable}, {"gap": gap, "stiffness": stiffness}, theory)


def find_spectra(
    formula: str | None = None,
    energy: Range | None = None,
    q_length: Range | None = None,
    solver: str | None = None,
    functional: str | None = None,
    hubbard: Hubbard | None = None,
) -> list[SpectrumData]:
    """Spectra, newest first. `energy` (of the main peak, meV) and `q_length` (Å⁻¹) are (low, high)."""
    theory = _theory_filters(functional, hubbard)
    return _find(SpectrumData, formula, {"solver": solver}, {"energy": energy, "q_length": q_length}, theory)


def _theory_filters(functional: str | None, hubbard: Hubbard | None) -> list[dict[str, Any]]:
    """Results of the first release have none of these attributes, and are LDA without U."""
    filters: list[dict[str, Any]] = []
    early = {"attributes": {"!has_key": "functional"}}
    if functional is not None and functional.upper() == "LDA":
        filters.append({"or": [early, *({"attributes.functional": {"==": form}} for form in ("PZ", "PW"))]})
    elif functional is not None:
        try:
            filters.append({"attributes.functional": {"==": functional_label(functional)}})
        except UnsupportedError:
            raise InputError(f"no result has the functional {functional!r}; give LDA, PZ, PW, PBE or PBEsol") from None
    if isinstance(hubbard, Mapping):
        for name, u in hubbard.items():
            atom, _, shell = name.rpartition("-")
            key = f"attributes.hubbard_u.{atom[:1].upper()}{atom[1:]}-{shell.lower()}"
            filters += [{key: {">": u - 1e-4}}, {key: {"<": u + 1e-4}}]
    elif hubbard is not None:
        corrected = {"attributes.hubbard_projectors": {"of_type": "string" if hubbard else "null"}}
        filters.append(corrected if hubbard else {"or": [early, corrected]})
    return filters


def _find(
    cls: type, formula: str | None, equal: dict[str, Any], ranges: dict[str, Range | None], more: list[dict[str, Any]]
) -> list[Any]:
    equal = {**equal, "formula": None if formula is None else reduced_formula(formula)}
    filters = more + [{f"attributes.{name}": {"==": value}} for name, value in equal.items() if value is not None]
    for name, bounds in ranges.items():
        if bounds is not None:
            filters.append({f"attributes.{name}": {"of_type": "number"}})
            limits = zip((">=", "<="), bounds, strict=True)
            filters += [{f"attributes.{name}": {sign: float(bound)}} for sign, bound in limits if bound is not None]
    query = orm.QueryBuilder().append(cls, tag="result", filters={"and": filters} if filters else {})
    return query.order_by({"result": [{"ctime": "desc"}, {"id": "desc"}]}).all(flat=True)


def get_result(node: orm.Node) -> Results:
    """The dispersion of a dispersion work chain, or `node` itself if it is a result."""
    if isinstance(node, Results):
        return node
    if not isinstance(node, orm.ProcessNode):
        raise InputError(f"node {node.pk} is a {type(node).__name__}; give a magnon result or its work chain")
    if "dispersion" not in node.outputs:
        reason = (node.exit_message or "it made none") if node.is_terminated else "it is still running"
        raise InputError(f"process {node.pk} has no dispersion: {reason}")
    return node.outputs.dispersion


def get_responses(node: orm.Node) -> list[ResponseData]:
    """The responses behind a result that the engine computed: each once, and without their symmetry images."""
    result = get_result(node)
    parts = result.get_spectra() if isinstance(result, DispersionData) else [result]
    found = ((part.get_response_node() if isinstance(part, SpectrumData) else part).get_computed() for part in parts)
    return list({response.uuid: response for response in found}.values())


def get_origin(node: orm.Node) -> Origin:
    """Follow a response, spectrum or dispersion back to its structure, pseudopotentials and codes."""
    result = get_result(node)
    creators = [response.creator for response in get_responses(result)]
    jobs = sorted({job.pk: job for job in creators if job is not None}.values(), key=lambda job: job.ctime)
    if not jobs:
        raise InputError(f"node {result.pk} was not made by a job in this profile; export it with its creators")
    inputs = jobs[-1].inputs
    pw = inputs.parent_folder.creator
    if pw is None or "pseudos" not in pw.inputs:
        return Origin(getattr(inputs, "structure", None), {}, inputs.code, None, None, jobs)
    structure = getattr(pw.outputs, "output_structure", pw.inputs.structure)
    return Origin(structure, dict(pw.inputs.pseudos), inputs.code, pw.inputs.code, pw, jobs)
