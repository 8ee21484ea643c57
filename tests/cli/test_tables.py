"""Which peak `show` calls the magnon."""

from aiida_magnon.cli.tables import magnon_peak
from aiida_magnon.spectra import Peak


def peaks(weights):
    return [Peak(energy, 12.0, 0.0, weight, weight / 2, False) for energy, weight in weights.items()]


def test_a_fragment_of_a_damped_magnon_is_not_shown_for_it():
    iron_at_n = peaks({160.5: 0.43, 257.1: 1.05, 338.5: 2.68, 357.6: 4.07})  # on a 6³ mesh
    assert magnon_peak(iron_at_n, [357.6]).energy == 357.6


def test_of_two_branches_the_lower_is_shown_unless_it_is_dark():
    assert magnon_peak(peaks({250: 3, 500: 6}), [250, 500]).energy == 250
    assert magnon_peak(peaks({200: 0.2, 500: 6}), [250, 500]).energy == 500
    assert magnon_peak([], [250, 500]) is None
