import os

import pytest

from boundfit.errors import InputError
from boundfit.io import read_table, write_atomically


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_interrupted_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch, step):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    path = tmp_path / "result.json"
    path.write_text("earlier")
    monkeypatch.setattr(os, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, "later")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_write_keeps_link_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_atomically(link, "°C")
    assert link.is_symlink()
    assert target.read_bytes() == "°C".encode()
    assert target.stat().st_mode & 0o777 == 0o600


def test_wrong_paths_are_explained(tmp_path):
    (tmp_path / "record.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean 'record\.csv'"):
        read_table(tmp_path / "recrod.csv")
    with pytest.raises(InputError, match="a folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="cannot be read"):
        read_table("a\0b")
    with pytest.raises(InputError, match="cannot be written"):
        write_atomically(tmp_path / "absent" / "a", b"")
