import pytest

from geofuse.credentials import without_credentials
from geofuse.inputs.find import Location


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("HTTPS://me:p@ss@host/a.tif#key=1", "HTTPS://host/a.tif"),
        ("https://me:p/a?s s@host:8443/a b.tif?sig=a b/c", "https://host:8443/a b.tif"),
        ("https://host:8443/me@2x.tif", "https://host:8443/me@2x.tif"),
        ("s3://key:se/cret@bucket/a.tif", "s3://bucket/a.tif"),
        ("s3://bucket/scene #2/a.tif", "s3://bucket/scene #2/a.tif"),
        ("/vsicurl?header.Key=1&url=https%3A%2F%2Fme%3Apw%40host%2Fa.tif%3Fs%3D1&x=2", "/vsicurl/https://host/a.tif"),
        ("zip+https://host/a.zip?sig=1!b.tif", "zip+https://host/a.zip"),
        ("C:\\scenes\\what?#@.tif", "C:\\scenes\\what?#@.tif"),
    ],
)
def test_an_address_is_shown_without_credentials(given, shown):
    assert Location.of(given).shown == shown
    assert repr(Location.of(given)) == repr(Location.of(shown))


def test_urls_in_a_message_lose_their_credentials():
    text = "'/vsicurl/https://me:pw@host/a.tif?sig=1/2': failed. Is http://host:80/b?c, or me@host, right?"
    assert without_credentials(text) == "'/vsicurl/https://host/a.tif': failed. Is http://host:80/b, or me@host, right?"
