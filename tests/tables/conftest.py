import pytest


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and give the path."""

    def save(contents, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(contents.encode(encoding) if isinstance(contents, str) else contents)
        return path

    return save
