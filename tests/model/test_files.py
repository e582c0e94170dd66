"""Files are written whole or not at all."""

import os

import pytest

from safe_shield.core.files import output_folder, write_all, write_atomic, write_new
from safe_shield.errors import InputError


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_new_file_never_replaces_an_old_one(tmp_path, monkeypatch, hard_links):
    def refuse(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    path = write_new(tmp_path / "out" / "a.txt", "θ")
    with pytest.raises(InputError, match="already exists"):
        write_new(path, "other")
    assert path.read_text(encoding="utf-8") == "θ"
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_keeps_the_old_content(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = write_atomic(write_atomic(tmp_path / "a.txt", "first"), b"second")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"cannot write .* No space left"):
        write_atomic(path, "third")
    assert path.read_text() == "second"
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_is_checked_without_being_made(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert output_folder("~/new/below", ["a.txt"]) == tmp_path / "new/below" and not list(tmp_path.iterdir())
    (tmp_path / "a.txt").touch()
    with pytest.raises(InputError, match=r"a\.txt already exists"):
        output_folder(tmp_path, ["b.txt", "a.txt"])
    with pytest.raises(InputError, match=r"a\.txt is not a writable folder"):
        output_folder(tmp_path / "a.txt/below", ["b.txt"])


def test_several_files_are_written_all_or_not_at_all(tmp_path):
    (tmp_path / "b.txt").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_all(tmp_path, {"a.txt": "new", "b.txt": "new"})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
