"""Spoiling a save folder, and what its refusal must look like."""

import re

import pytest

from aiida_magnon.errors import MagnonError
from aiida_magnon.formats.save import read_ground_state


def assert_refused(save, kind, words):
    with pytest.raises(MagnonError, match=words) as caught:
        read_ground_state(save)
    assert caught.value.kind == kind
    assert "\n" not in str(caught.value)
    assert "; " in str(caught.value)  # the remedy


def edit_xml(save, pattern, replacement):
    xml = save / "data-file-schema.xml"
    text, count = re.subn(pattern, replacement, xml.read_text(), flags=re.DOTALL)
    assert count
    xml.write_text(text)
