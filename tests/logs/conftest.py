import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(autouse=True)
def no_warnings(recwarn):
    """A reader speaks through notes and errors only."""
    yield
    assert not [str(w.message) for w in recwarn if "don_gym/logs" in w.filename]
