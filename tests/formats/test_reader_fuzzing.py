"""Whatever is done to a file, its reader returns finite values or raises a one-line MagnonError.

MAGNON_FUZZ_EXAMPLES sets a longer search.
"""

import os
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_magnon.errors import MagnonError
from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.formats.settings import read_settings, write_settings
from aiida_magnon.formats.upf import j_averaged, read_upf
from tests.formats.pwruns import SOFT_HYDROGEN, generate_pseudo, stored_case
from tests.formats.rewriting import density_to_hdf5, upf_version1
from tests.groundstates import CASES, PSEUDOS, lay_out

pytestmark = pytest.mark.filterwarnings("error")
SEARCH = settings(
    max_examples=int(os.environ.get("MAGNON_FUZZ_EXAMPLES", 150)), derandomize=True, deadline=None, database=None
)
WORDS = st.sampled_from(
    [
        *b"0 -1 1 2 3 0.5 1e99 -1e99 1e-320 1e999 nan 99999999999999999999 1000000 true F x".split(),
        *b", / ' \" < > & = ! ( ) : *".split(),
        *b"\n \0 \xff \xff\xff\xff\x7f \0\0\0\x80 \xe2\x80\xa8 &end q_list(2,1)= 9*1 --> <!--".split(b" "),
        b"",
    ]
) | st.binary(max_size=8)
FRACTION = st.integers(0, 9999).map(lambda number: number * 0.6180339887 % 1)
EDITS = st.lists(
    st.tuples(st.sampled_from(["word", "word", "line", "bytes", "cut"]), FRACTION, WORDS), min_size=1, max_size=3
)


def damage(data, edits):
    """Words and lines are picked outside the long tables of numbers, where most of the structure is."""
    for kind, fraction, word in edits:
        start = int(fraction**4 * len(data)) if kind == "bytes" else int(fraction * len(data))
        end = len(data) if kind == "cut" else start + len(word)
        lines = list(re.finditer(rb"(?m)^(?:.*[<=A-DF-Za-df-z].*|.{1,12})$", data)) if kind in ("word", "line") else []
        if lines:
            line = lines[int(fraction * len(lines))]
            start, end = line.span()
            values = list(re.finditer(rb"(?<![\w<./])[-\w.+]++(?![=>])", line[0]))
            if kind == "word" and values:
                start, end = (start + offset for offset in values[int(fraction * 1e4) % len(values)].span())
        data = data[:start] + word + data[end:]
    return data


def survives(read):
    try:
        return read()
    except MagnonError as error:
        assert len(str(error).encode().splitlines()) == 1
        return None


@SEARCH
@given(EDITS)
def test_namelist(edits):
    original = (CASES / "h-afm" / "peer" / "magnon.in").read_bytes()
    if found := survives(lambda: read_settings(damage(original, edits))):
        assert read_settings(write_settings(found).encode()) == found


@SEARCH
@given(st.lists(WORDS | st.sampled_from([b" ", b"q1=", b"q_list=", b"q_list(", b")=", b"&lr_input outdir="])))
def test_namelist_from_scratch(words):
    found = survives(lambda: read_settings(b"&lr_control " + b"".join(words) + b"\n/"))
    assert found is None or np.isfinite([found.q1, *np.ravel(found.q_list)]).all()


@pytest.mark.parametrize("version", [1, 2])
def test_upf(version, tmp_path):
    source, path = PSEUDOS / "O.rel-pz-tm.UPF", tmp_path / "fuzzed"
    original = source.read_bytes() if version == 2 else upf_version1(read_upf(source)).encode()

    @SEARCH
    @given(EDITS)
    def search(edits):
        path.write_bytes(damage(original, edits))
        if pseudo := survives(lambda: j_averaged(read_upf(path), "O")):
            tables = [pseudo.r, pseudo.dr, pseudo.local, *(projector.r_beta for projector in pseudo.projectors)]
            assert np.isfinite(tables).all()

    search()


@pytest.mark.parametrize("name", ["data-file-schema.xml", "charge-density.dat", "charge-density.hdf5"])
def test_save_folder(name, tmp_path):
    save = lay_out("fe-tiny", tmp_path)
    if name.endswith("hdf5"):
        density_to_hdf5(save)
    unread = rb"(?s)<timing_info>.*</timing_info>|<symmetry>\s*<info[^>]*>lattice.*</symmetry>"
    original = re.sub(unread, b"", (save / name).read_bytes())

    @SEARCH
    @given(EDITS)
    def search(edits):
        (save / name).write_bytes(damage(original, edits))
        if state := survives(lambda: read_ground_state(save)):
            assert all(np.isfinite(value).all() for value in vars(state).values() if isinstance(value, np.ndarray))
            assert state.mesh_weights.sum() == pytest.approx(1)

    search()


@pytest.mark.parametrize("version", [1, 2])
def test_augmented_upf(version, tmp_path):
    source, path = generate_pseudo(SOFT_HYDROGEN.format("lpaw = .true."), tmp_path), tmp_path / "fuzzed"
    original = source.read_bytes() if version == 2 else upf_version1(read_upf(source), (0.5, [1, 2])).encode()

    @settings(SEARCH, max_examples=SEARCH.max_examples // 3)
    @given(EDITS)
    def search(edits):
        path.write_bytes(damage(original, edits))
        if pseudo := survives(lambda: read_upf(path)):
            assert all(np.isfinite(orbital.r_chi).all() for orbital in pseudo.orbitals)
            assert pseudo.augmentation is None or np.isfinite(pseudo.augmentation.charges).all()

    search()


def test_hubbard_terms(tmp_path):
    xml = stored_case("feo-v-7.5", tmp_path) / "data-file-schema.xml"
    before, terms, after = re.fullmatch(rb"(?s)(.*)(<dftU.*</dftU>)(.*)", xml.read_bytes()).groups()

    @settings(SEARCH, max_examples=SEARCH.max_examples // 3)
    @given(EDITS)
    def search(edits):
        xml.write_bytes(before + damage(terms, edits) + after)
        if (state := survives(lambda: read_ground_state(xml.parent))) and state.hubbard:
            assert all(pair.second < len(state.hubbard.shells) for pair in state.hubbard.pairs)

    search()
