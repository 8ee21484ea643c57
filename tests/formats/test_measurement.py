"""Measured data, as programs export them and as people then save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_magnon.errors import FileError, InputError, MagnonError
from aiida_magnon.formats.measurement import parse_measurement, read_measurement

SAMPLES = Path(__file__).parent / "measurements"
CUT = (SAMPLES / "cut.csv").read_text()
MAP = {"intensity": [1.5, 2.5, 4.5], "error": [0.1, 0.2, 0.4]}
EXPECTED = {
    "cut.csv": {
        "energy": [10.5, 20.5, 30.5, 40.5],
        "intensity": [0.125, 1.75, 1250.5, -0.25],
        "error": [0.02, 0.11, 35.25, 0.04],
    },
    "energies.csv": {
        "h": [0.5, 0.5, 0.5, -0.25],
        "k": [0.5] * 4,
        "l": [0.6, 0.75, 1, 1.25],
        "energy": [41.5, 82.25, 109.5, 87.125],
        "error": [1.5, 2, 3.5, 2.5],
    },
    "mantid.txt": {
        "x": [0.5, 0.5, 1.25, 1.25],
        "energy": [10, 20, 10, 20],
        "intensity": [1.5, 2.5, 3.5, 4.5],
        "error": [0.1, 0.2, 0.3, 0.4],
    },
    "mantid-md.txt": {"[H,H,0]": [-0.25, -0.25, 0.25], "energy": [10, 20, 20], **MAP},
    "horace.txt": {"x": [-0.25, -0.25, 0.25], "y": [10, 20, 20], **MAP},
}


def columns(measurement):
    found = measurement.coordinates | {"intensity": measurement.intensity, "error": measurement.error}
    return {name: values.tolist() for name, values in found.items() if values is not None}


def parsed(text, names=None):
    return columns(parse_measurement(text if isinstance(text, bytes) else text.encode(), "data.txt", names))


@pytest.mark.parametrize("name", EXPECTED)
def test_each_kind_of_file_without_its_masked_bins(name):
    assert columns(read_measurement(SAMPLES / name)) == EXPECTED[name]


@pytest.mark.parametrize(
    "text",
    [
        CUT.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        CUT.replace("(meV)", "（meV）").replace("10.5", "１０．５"),
        CUT.replace(",", "\t").encode("utf-16"),
        CUT.replace(",", "   ").replace("-", "−"),
        "Sample 3 at 5 K\n\n" + CUT.replace("\n", ",,\n") + ",,,\n",
        "# " + CUT.replace("\n20.5", "\n# detector 7 is noisy\n20.5"),
        "\n".join('"' + line.replace(",", '","') + '"' for line in CUT.splitlines()),
    ],
)
def test_as_people_save_it(text):
    assert parsed(text) == EXPECTED["cut.csv"]


def test_units_of_energy_and_columns_given_by_name():
    assert parsed("Q,E (THz),dE\n1.5,2,0.5\n")["energy"] == pytest.approx([8.2713], rel=1e-4)
    assert parsed("7 1.5 30 2\n8 2.5 40 3\n", "- Q energy error") == {
        "|Q|": [1.5, 2.5],
        "energy": [30, 40],
        "error": [2, 3],
    }
    assert parsed("Q (Å⁻¹),E (cm⁻¹),Remarks\n1,100,weak\n") == {"|Q|": [1], "energy": [pytest.approx(12.39842)]}
    with pytest.raises(InputError, match="'width' is no name"):
        parsed(CUT, "energy width")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"PK\3\4sheet", "not text; export it as CSV"),
        ("", "no rows of numbers"),
        (CUT.replace("1.75", "1.7.5"), "line 3 of data.txt has '1.7.5'"),
        (CUT.replace("1.75", "1,75"), "line 3 of data.txt has 4 cells"),
        ("1 2 3 4 5\n", "does not name its 5 columns"),
        ("E (K),I\n1,2\n", "energies in 'k'"),
        ("h,k,l,E,Detector\n1,2,3,4,5\n", "whether the column 'Detector'"),
        ("# X , Y , E\n1\n10,1,1\n2\n10,1,1\n", "numbers its spectra"),
    ],
)
def test_what_cannot_be_read_names_the_cause(text, message):
    with pytest.raises(FileError, match=message):
        parsed(text)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(list(EXPECTED)), st.integers(0, 250), st.integers(0, 12), st.text(' ,;\t\n"#.-e1(]\0', max_size=4)
)
def test_a_damaged_file_is_read_or_refused(name, start, length, junk):
    text = (SAMPLES / name).read_text()
    try:
        found = parsed(text[:start] + junk + text[start + length :])
    except MagnonError:
        return
    assert len({len(values) for values in found.values()}) == 1 and np.isfinite(list(found.values())).all()
