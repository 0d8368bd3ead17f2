import pytest

from boundfit.io import ReadOptions, read_table
from boundfit.io.gaps import LONGEST_GAP, Timeline
from boundfit.io.times import Sampling


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it. With `time`, it is read as for a model with lags."""

    def save_and_read(content, name="record.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, ReadOptions(**options))
        return Timeline(Sampling(), "", LONGEST_GAP).filled(table)[1] if options.get("time") else table

    return save_and_read
