import errno

import numpy as np
import pytest

from dist_train.common import storage
from dist_train.common.errors import UserError


def test_a_full_disk_leaves_the_old_file_whole_and_no_scratch(tmp_path, monkeypatch):
    path = tmp_path / "checkpoint.npz"
    storage.write_arrays(path, 1, {"n": 1}, {"a": np.arange(3)})

    def run_out_of_space(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", run_out_of_space)
    with pytest.raises(UserError, match="No space left"):
        storage.write_arrays(path, 1, {"n": 2}, {})
    assert storage.read_arrays(path, 1)[0] == {"n": 1}
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_is_replaced_as_a_whole(tmp_path):
    for name in ("old", "new"):
        with storage.replacing(tmp_path / "model") as scratch:
            storage.write_text(scratch / name, "")
    assert [path.name for path in tmp_path.rglob("*")] == ["model", "new"]


def test_newer_and_damaged_files_are_refused(tmp_path):
    path = tmp_path / "file"
    storage.write_json(path, 2, {})
    with pytest.raises(UserError, match="format version 2"):
        storage.read_json(path, 1)
    storage.write_arrays(path, 1, {}, {"a": np.arange(99)})
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(UserError, match="damaged"):
        storage.read_arrays(path, 1)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", header=np.array('{"version": 1}'), a=np.array([{}]))
    with pytest.raises(UserError, match="allow_pickle"):
        storage.read_arrays(tmp_path / "a.npz", 1)
