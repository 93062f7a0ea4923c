import errno
import os
from pathlib import Path

import pytest

from drccmdp_gym.io.writing import write_atomically, write_together

OLD = dict.fromkeys(["table", "figure", "report", "manifest"], "old")
NEW = {"table": "new", "figure": None, "report": "new", "manifest": "new"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, files):
    write_together({folder / name: text for name, text in files.items()})


def test_a_kill_at_any_moment_leaves_files_of_one_run(tmp_path, monkeypatch):
    write(tmp_path, OLD)
    moments, replace = [], Path.replace

    def watched(source, target):
        replace(source, target)
        moments.append({name: text for name, text in contents(tmp_path).items() if name in OLD})

    monkeypatch.setattr(Path, "replace", watched)
    write(tmp_path, NEW)
    assert all(len(set(files.values())) <= 1 for files in moments)
    assert [files for files in moments if "manifest" in files] == [contents(tmp_path)]
    assert contents(tmp_path) == dict.fromkeys(["table", "report", "manifest"], "new")


def test_a_full_disk_changes_nothing(tmp_path, monkeypatch):
    write(tmp_path, OLD)
    room = [1, 2]

    def sync(descriptor):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match=r"No space.*manifest"):
        write(tmp_path, NEW)
    assert contents(tmp_path) == OLD


def test_a_file_that_excel_holds_is_named_and_nothing_changes(tmp_path, monkeypatch):
    write(tmp_path, OLD)
    replace = Path.replace

    def as_on_windows(source, target):
        if "table" in (source.name, target.name):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(PermissionError, match=r"Excel has it open.*table"):
        write(tmp_path, NEW)
    with pytest.raises(PermissionError, match=r"Excel has it open.*table"):
        write_atomically(tmp_path / "table", "new")
    assert contents(tmp_path) == OLD


def test_a_folder_in_a_files_place_is_left_alone(tmp_path):
    (tmp_path / "report").mkdir()
    with pytest.raises(ValueError, match="report: it is not an ordinary file"):
        write(tmp_path, NEW)
    assert [path.name for path in tmp_path.iterdir()] == ["report"]
