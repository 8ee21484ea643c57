"""The cost model's view of a run, against the engine's own."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_magnon.costs import Outline, Resources, Species, batches, compressed, cost_of, functions, smallbasis, states
from aiida_magnon.costs import outline as outlines
from aiida_magnon.costs.counting import coarser_meshes
from aiida_magnon.engine.compressed import basis, couplings, density, exact, ground, sample, training, zone
from aiida_magnon.engine.driver import job
from aiida_magnon.engine.driver.sizing import sizes_of
from aiida_magnon.engine.groundstate import eigensolver, library
from aiida_magnon.engine.groundstate.system import analyse
from aiida_magnon.engine.response import bare, store
from aiida_magnon.engine.solvers import goals, reduced, residuals
from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.formats.settings import EngineSettings
from aiida_magnon.units import ANGSTROM_PER_BOHR

FAST = EngineSettings(solver="reduced", omega_max=600, eta=15, tolerance=0.01, ipol=0, itermax=100)
POINTS = np.array([[0, 0, 0], [0.25, 0, 0], [0.1, 0.1, 0], [0.13, 0.07, 0.21]])


def manganese_tin():
    """Mn₃Sn with its moments at 120°, and SSSP's files and cutoffs."""
    x = 0.8388
    layer = np.array([[x, 2 * x, 0.25], [-2 * x, -x, 0.25], [x, -x, 0.25], [1 / 3, 2 / 3, 0.25]])
    angles = np.radians([90, 330, 210])
    moments = np.vstack([np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), np.zeros(3)])
    cell = np.array([[5.665, 0, 0], [-5.665 / 2, 5.665 * 3**0.5 / 2, 0], [0, 0, 4.531]]) / ANGSTROM_PER_BOHR
    species = tuple(Species(atoms, (0, 0, 1, 1, 2, 2), 13, True, False) for atoms in (6, 2))
    crystal = cell, np.vstack([layer, -layer]), [0, 0, 0, 1] * 2, np.vstack([moments, moments])
    return Outline(*crystal, species, 118, 65, 780, True, False, 0, 0.02, (6, 6, 6))


def test_the_model_has_the_constants_of_the_engine(save):
    sources = {
        batches: {"GRID_BYTES": bare, "ROWS": bare, "WITH_SINGLES": store},
        compressed: {"MATRIX_BYTES": couplings},
        functions: {"PER_ROUND": reduced, "CANDIDATES": reduced, "CANDIDATE_BYTES": residuals, "PROBES": goals},
        outlines: {"FAR": bare, "HEADROOM": training},
        smallbasis: {"KEPT_GRID_BYTES": basis, "KEPT_BYTES": exact, "KEPT_STATE_BYTES": density, "LOOSEST": ground},
        states: {"LARGE_BLOCK": eigensolver, "KEPT_PROJECTIONS": library},
    }
    for ours, names in sources.items():
        for name, theirs in names.items():
            assert getattr(ours, name) == getattr(theirs, name), name
    iron = analyse(read_ground_state(save("fe-tiny")))
    assert job.headroom_of(job.window_of(replace(FAST, omega_max=20)), iron) == outlines.LEAST_HEADROOM
    assert job._LEAST_WITH_SHELLS == outlines.LEAST_WITH_SHELLS
    assert all(compressed.sample_size(size) == sample.sample_size(size) for size in (50, 200, 600, 1000, 3000))
    for mesh in [(1, 1, 1), (3, 3, 3), (4, 4, 4), (8, 8, 1), (24, 24, 14)]:
        assert coarser_meshes(mesh) == zone.ladder(mesh)[:-1]


@pytest.mark.parametrize(("case", "moments", "smearing"), [("fe-soc", [1], 0.02), ("h-afm", [1, -1], 0)])
def test_an_outline_counts_the_k_points_as_the_engine_does(save, case, moments, smearing):
    state = read_ground_state(save(case))
    settings = replace(FAST, k_mesh=(4, 4, 4))
    expected = sizes_of(analyse(state, use_swaps=True), settings, POINTS)
    crystal = state.cell, state.positions, [0] * len(moments), np.outer(moments, [1, 1, 1])
    cutoffs = state.cutoff, state.density_cutoff
    species = Species.all_of(state.pseudos)
    outline = Outline(
        *crystal, species, state.electrons, *cutoffs, False, state.spin_orbit, 0, smearing, state.divisions
    )
    found = outline.sizes(settings, POINTS)
    ours = found.meshes[-1]
    theirs = expected.meshes[-1]
    assert ours.stars == theirs.stars and found.cell.magnetic_atoms == expected.cell.magnetic_atoms
    for own_solves, their_solves in zip(ours.solves, theirs.solves, strict=True):
        for own, their in zip(own_solves, their_solves, strict=True):
            assert (own.channel, own.points, own.legs) == (their.channel, their.points, their.legs)
            assert own.new_stars >= their.new_stars
    seconds = [cost_of(sizes, Resources()).seconds for sizes in (found, expected)]
    assert seconds[0] == pytest.approx(seconds[1], rel=0.5)


@pytest.mark.parametrize("changes", [{}, {"basis": "compressed"}, {"solver": "lanczos"}])
def test_more_ranks_are_quicker_and_copies_take_more_than_windows(changes):
    sizes = manganese_tin().sizes(replace(FAST, k_mesh=(4, 4, 4), **changes), POINTS)
    one, many = (cost_of(sizes, Resources(ranks)) for ranks in (1, 16))
    assert one.seconds / 16 < many.seconds < one.seconds / 4
    assert many.of_largest_rank() < one.of_largest_rank() < many.of_all()
    assert many.of_all() < cost_of(sizes, Resources(16, machines=4)).of_all()
    assert many.of_all() < cost_of(sizes, Resources(16, shares_memory=False)).of_all()
    for spare in (1e6, 1e8):
        assert many.of_all() < many.of_all(spare) <= many.of_all() + 16 * spare + 1


def test_manganese_tin_fits_a_workstation_with_the_fast_protocol():
    sizes = manganese_tin().sizes(replace(FAST, basis="compressed", k_mesh=(8, 8, 8)), POINTS)
    assert cost_of(sizes, Resources()).of_all() < 16e9
