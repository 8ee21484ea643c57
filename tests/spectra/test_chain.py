import numpy as np
import pytest
from scipy.linalg import solve_banded

from aiida_magnon.formats.response import Chain
from aiida_magnon.spectra.models.chain import chain_susceptibility
from aiida_magnon.spectra.models.extrapolation import tail_couplings, tail_self_energy


def random_chain(steps, seed=0, rough=False):
    rng = np.random.default_rng(seed)
    beta = 15 + 0.2 * rng.normal(size=steps)
    signs = np.ones(steps, complex)
    if rough:  # near breakdowns and an indefinite metric
        beta[rng.integers(0, steps, steps // 50)] *= 10 ** rng.uniform(-4, 3, steps // 50)
        signs[rng.random(steps) < 0.01] = -1
    zeta = rng.normal(size=(steps, 3)) + 1j * rng.normal(size=(steps, 3))
    return Chain(1e-3 * rng.normal(size=steps) + 0j, beta, beta * signs, zeta)


def plain(chain, z):
    chi, first = [], np.eye(1, len(chain.alpha), dtype=complex)[0]
    for frequency in z:
        bands = [-np.roll(chain.gamma, 1), frequency - chain.alpha, -chain.beta]
        chi.append(solve_banded((1, 1), np.array(bands), first) @ chain.zeta)
    return np.array(chi)


def deviation(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("window", [0.0, 0.05, 0.7, 40.0])
@pytest.mark.parametrize("steps", [1, 2, 17, 300, 4097, 30000])
def test_against_banded_solves(steps, window, rough):
    chain, z = random_chain(steps, steps, rough), np.linspace(window, -window / 3, 7) + 1e-4j
    assert deviation(chain_susceptibility(chain, z), plain(chain, z)) < 1e-9


def test_many_frequencies_keep_their_order():
    chain, z = random_chain(100), np.random.default_rng(1).normal(size=5000) + 0.01j
    assert deviation(chain_susceptibility(chain, z)[::50], plain(chain, z[::50])) < 1e-11
    assert chain_susceptibility(chain, z[:0]).shape == (0, 3)


def test_steps_cut_the_chain():
    chain, z = random_chain(500), np.array([0.1 + 0.01j])
    cut = Chain(chain.alpha[:333], chain.beta[:333], chain.gamma[:333], chain.zeta[:333])
    assert deviation(chain_susceptibility(chain, z, 333), plain(cut, z)) < 1e-11
    assert deviation(chain_susceptibility(chain, z, 9999), plain(chain, z)) < 1e-11


@pytest.mark.parametrize("scheme", ["constant", "osc"])
@pytest.mark.parametrize(("steps", "total"), [(100, 100), (100, 101), (101, 1500), (100, 1500)])
def test_extrapolation_against_the_longer_chain(steps, total, scheme):
    chain, z = random_chain(steps), np.linspace(0, 1, 9) + 0.01j
    beta = np.append(chain.beta[:-1], np.resize(tail_couplings(chain, steps, scheme), total - steps + 1))
    longer = Chain(
        np.pad(chain.alpha, (0, total - steps)), beta, beta, np.pad(chain.zeta, ((0, total - steps), (0, 0)))
    )
    found = chain_susceptibility(chain, z, steps, tail_self_energy(chain, z, steps, total, scheme))
    assert deviation(found, plain(longer, z)) < 1e-10


@pytest.mark.parametrize("steps", [100, 101, 102, 103])
def test_the_averages_keep_their_phase_and_ignore_a_near_breakdown(steps):
    beta = np.resize([7.0, 9.0], 200)
    expected = tuple(beta[steps - 1 : steps + 1])
    beta[80] = 4000
    chain = Chain(np.zeros(200), beta, -beta, np.zeros((200, 3)))
    assert tail_couplings(chain, steps, "osc") == expected
    assert tail_couplings(chain, steps, "constant") == (8, 8)


def test_a_long_chain_is_averaged_from_step_151_as_turbo_spectrum_does():
    beta = 8 + np.random.default_rng(0).normal(0, 0.2, 1000)
    chain = Chain(np.zeros(1000), beta, beta, np.zeros((1000, 3)))
    assert tail_couplings(chain, 1000, "constant")[0] == pytest.approx(beta[149:999].mean(), rel=1e-12)


def test_an_endless_tail_is_the_semicircle():
    beta, z = np.full(20, 3.0), np.linspace(-5, 5, 11) + 0.01j
    tail = tail_self_energy(Chain(0 * beta, beta, beta, np.zeros((20, 3))), z, 20, 2**31 - 1, "constant")
    assert deviation(tail, (z - np.sqrt(z - 6) * np.sqrt(z + 6)) / 2) < 1e-10
