"""kinds.ark is MATRIX in each of Kaldi's forms; kinds.txt is what Kaldi's copy-feats reads."""

from pathlib import Path

import numpy as np
import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.archives import Slot, list_matrices, parse_location, read_matrix
from tests.layouts import archive_entry

KINDS = Path(__file__).with_name("kinds.ark")
MATRIX = (np.sin(np.arange(36)) * np.arange(36)).reshape(12, 3)


def matrices(archive):
    return {key: read_matrix(archive, slot) for key, slot in list_matrices(archive)}


def test_each_form_reads_as_kaldi_reads_it():
    found, expected = matrices(KINDS), matrices(KINDS.with_suffix(".txt"))
    assert list(found) == list(expected) == ["FM", "DM", "CM", "CM2", "CM3"]
    for key, matrix in found.items():
        assert f"{key} \0B{key} ".encode() in KINDS.read_bytes()
        np.testing.assert_allclose(matrix, expected[key], atol=1e-4)
        np.testing.assert_allclose(matrix, MATRIX, atol=0.2)


@pytest.mark.parametrize(
    ("written", "part"),
    [("[2:4]", np.s_[2:5]), ("[:,1:2]", np.s_[:, 1:]), ("[10:13,0:0]", np.s_[10:, :1])],
)
def test_a_range_includes_its_ends(written, part):
    _, slot = parse_location(f"kinds.ark:3{written}")
    np.testing.assert_allclose(read_matrix(KINDS, slot), MATRIX[part], atol=1e-5)


def test_faults_name_the_archive_and_the_byte(tmp_path):
    (path := tmp_path / "a.ark").write_bytes(archive_entry("u", MATRIX)[:-1])
    for archive, slot, cause in (
        (path, Slot(2), r"a\.ark: before byte 17: .* ends too soon"),
        (KINDS, Slot(5), "is not a Kaldi matrix"),
        (KINDS, Slot(3, (0, 99)), "the range is not inside"),
    ):
        with pytest.raises(UserError, match=cause):
            read_matrix(archive, slot)
    with pytest.raises(ValueError, match="copy-feats"):
        parse_location("copy-feats ark:a.ark ark:- |")
