import pytest

from trrbml.files.logs import read_log


@pytest.fixture
def read(tmp_path):
    """Save a text as a log, and read it."""

    def read(text, time="t", columns=("a", "b"), saved_as="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text.encode(saved_as))
        return read_log(path, time=time, columns=columns, **options)

    return read
