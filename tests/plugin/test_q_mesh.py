"""A q-mesh computes its irreducible points, and gives all."""

import numpy as np
import pytest
from aiida import orm

from aiida_magnon.calculations.qpoints import expand_qpoints, reciprocal_cell, rotations_of
from aiida_magnon.data.queries import get_origin, get_responses
from aiida_magnon.spectra.models.qmesh import irreducible
from aiida_magnon.workchains.progress import get_progress
from aiida_magnon.workchains.stars import hold_back
from tests.plugin.materials import QUICK, crystal, hydrogen_builder, iron, jobs, run


def computed(node):
    return sorted(q for job in jobs(node) for q in job.inputs.qpoints.get_kpoints().tolist())


@pytest.mark.parametrize(
    ("structure", "count"),
    [
        (iron, 8),
        (lambda: crystal(2 * (1 - np.eye(3)), ["Ni"], [[0, 0, 0]]), 8),
        (lambda: crystal(2 * (1 + np.eye(3)), ["Ni", "Co"], [[0, 0, 0], [0.5, 0.5, 0.5]]), 13),
        (lambda: crystal([[3, 0, 0], [0.4, 3.2, 0], [0.3, 0.6, 4]], ["Ni"], [[0, 0, 0]]), 36),
    ],
)
def test_the_boundary_of_the_zone_costs_no_further_points(structure, count):
    mesh, structure = orm.KpointsData(), structure()
    mesh.set_kpoints_mesh([4, 4, 4])
    points = expand_qpoints(mesh, structure).get_kpoints()
    assert (
        64 - len(hold_back(points, structure, range(64))) == len(irreducible(points, rotations_of(structure))) == count
    )
    shifted = points[:, None] + np.array(list(np.ndindex(3, 3, 3))) - 1
    lengths = np.linalg.norm(shifted @ reciprocal_cell(structure), axis=2)
    assert lengths[:, 13] == pytest.approx(lengths.min(axis=1)) and len(np.unique(points % 1, axis=0)) == 64


@pytest.mark.cluster
def test_a_k_mesh_of_lower_symmetry_than_the_crystal_adds_the_points_that_it_needs(code, pw_code):
    scf = {"kpoints": [2, 2, 1], "pw": {"parameters": {"SYSTEM": {"nosym": True, "ecutwfc": 8}}}}
    overrides = {"scf": scf, "qpoints_per_job": 8, **QUICK}
    node = run(hydrogen_builder(code, pw_code, overrides, qpoints=None, q_mesh=(2, 2, 2)))
    assert node.is_finished_ok
    points = node.outputs.qpoints.get_kpoints()
    assert computed(node) == [q for q in points.tolist() if q[0] <= q[1]] and len(points) == 8
    responses = [node.outputs.responses[f"q{place:04d}"] for place in range(1, 9)]
    assert np.allclose([response.base.attributes.get("q_crystal") for response in responses], points)
    assert responses[4].get_computed() == responses[2] and len(get_responses(node)) == 6
    assert {response.base.attributes.get("functional") for response in responses} == {"PZ"}
    assert len(get_origin(responses[4]).calculations) == 1
    assert [point.state for point in get_progress(node).points] == ["done"] * 8
