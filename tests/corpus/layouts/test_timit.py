import shutil

import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.folding import folded
from dist_train.corpus.layouts import timit
from tests.layouts import content, read
from tests.timit_tree import write_timit_tree


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    write_timit_tree(folder)
    return folder


@pytest.fixture
def tree(original, tmp_path):
    return shutil.copytree(original, tmp_path / "corpus")


def speakers(corpus):
    return {split: {each.speaker for each in corpus.sets[split]} for split in corpus.sets}


def test_the_tables_have_their_standard_sizes():
    assert (len(timit.LABELS), len(timit.PHONES)) == (61, 48)
    assert set(folded(timit.LABELS, timit.TO_48)) == set(timit.PHONES)
    assert len(set(folded(timit.PHONES, timit.TO_39))) == 39
    assert (len(timit.CORE_TEST_SPEAKERS), len(timit.DEV_SPEAKERS)) == (24, 50)
    assert timit.CORE_TEST_SPEAKERS.isdisjoint(timit.DEV_SPEAKERS)


def test_the_standard_sets_leave_out_the_sa_sentences(original):
    corpus = read(original)
    assert speakers(corpus)["dev"] == {"faks0", "mgwt0"}
    assert speakers(corpus)["test"] == {"mdab0", "fpas0"}
    assert [len(corpus.sets[split]) for split in ("train", "dev", "test")] == [48, 16, 16]
    first = corpus.sets["train"][0]
    assert first.id == "faaa0_si501"
    assert first.recording.path.read_bytes().startswith(b"NIST_1A")


def test_transcripts_are_the_48_phones_with_silence(tree):
    labels = ["h#", "q", "ix", "tcl", "t", "pau", "BCL", "b", "ax-h", "epi", "h#"]
    text = "".join(f"{n} {n + 1} {label}\n" for n, label in enumerate(labels))
    (tree / "TRAIN/DR1/FAAA0/SI501.PHN").write_text(text)
    corpus = read(tree)
    assert " ".join(corpus.sets["train"][0].words) == "sil ix cl t sil vcl b ax epi sil"
    lexicon = corpus.lexicon
    assert lexicon.words == lexicon.phones == sorted(timit.PHONES)
    assert (lexicon.silence, lexicon.fillers, lexicon.spells_phones) == ("sil", [], True)
    assert corpus.folding == timit.TO_39


def test_a_job_may_bring_its_own_lexicon_and_folding(original, tmp_path):
    (tmp_path / "map").write_text("sil")
    (tmp_path / "lexicon").write_text(
        "".join(f"{p} {timit.TO_39.get(p, p)}\n" for p in timit.PHONES)
    )
    corpus = read(original, lexicon=tmp_path / "lexicon", folding=tmp_path / "map")
    assert (len(corpus.lexicon.phones), corpus.folding) == (39, {"sil": None})
    assert content(corpus)[0] == content(read(original))[0]


def test_lower_case_a_timit_folder_and_stray_files_change_nothing(original, tmp_path):
    for path in original.rglob("*.*"):
        copy = tmp_path / "timit" / str(path.relative_to(original)).lower()
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    for name in ("notes", "faaa0/sx11.wav.wav", "faaa0/._sx11.phn", "faaa0/sx11.wrd"):
        (tmp_path / "timit/train/dr1" / name).touch()
    assert content(read(tmp_path)) == content(read(original))


def test_the_full_test_set_shares_no_speaker_with_the_other(original):
    assert speakers(read(original, test="full_test"))["test"] == {"mdab0", "fpas0", "mzzz0"}
    assert speakers(read(original, dev="full_test"))["dev"] == {"faks0", "mgwt0", "mzzz0"}


def test_a_set_without_speakers_is_absent(tree):
    for speaker in ("DR1/FAKS0", "DR2/MGWT0"):
        shutil.rmtree(tree / "TEST" / speaker)
    assert read(tree).sets.keys() == {"train", "test"}
    shutil.rmtree(tree / "TRAIN")
    with pytest.raises(UserError, match="no set named 'train'"):
        read(tree)


def test_all_faults_are_reported_together(tree):
    folder = tree / "TRAIN/DR1/FAAA0"
    (folder / "SX11.PHN").write_text("0 10 h#\n10 aa\n20 30 xx\n")
    (folder / "SX12.PHN").unlink()
    (folder / "SX13.WAV").unlink()
    (folder / "SX14.PHN").write_text("")
    (folder / "SX15.PHN").write_bytes(b"RIFF\0\0")
    shutil.copytree(tree / "TEST/DR1/MDAB0", tree / "TEST/DR2/MDAB0")
    with pytest.raises(UserError) as raised:
        read(tree)
    for message in (
        "SX11.PHN:2: expected: first sample",
        "SX11.PHN:3: 'xx' is not one of TIMIT's 61 phones",
        "SX12.WAV: 'faaa0_sx12' has no .PHN file",
        "SX13.PHN: 'faaa0_sx13' has no .WAV file",
        "SX14.PHN: has no phones",
        "SX15.PHN: is not a text file",
        "DR2/MDAB0/SX11.WAV: duplicate id 'mdab0_sx11'",
    ):
        assert message in str(raised.value)
