import pytest
from hypothesis import given
from hypothesis import strategies as st

from geofuse.text import decode

WORDS = st.sampled_from(["São", "Köln", "100°", "€", "µm", "±5", "pan.tif", "C:\\data", ",", ";", "1.5", "\n"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@given(words=st.lists(WORDS, max_size=12))
def test_short_and_unlikely_text_reads_as_it_was_saved(encoding, words):
    text = " ".join(words)
    assert decode(text.replace("\n", "\r\n").encode(encoding)) == text


def test_an_image_is_no_text():
    with pytest.raises(ValueError, match="not text"):
        decode(b"II*\0\10\0\0\0\21\x81")
