"""What is particular to LibriSpeech's layout. No audio is opened."""

import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.held_out import split_sets
from dist_train.corpus.reading import read_layout
from dist_train.corpus.settings import CorpusSettings
from tests.layouts import read, write_lines

FULL = ("train-clean-100", "train-other-500", "dev-clean", "dev-other", "test-clean", "test-other")


def chapters(folder, *speakers):
    for speaker in speakers:
        for chapter in (1, 2):
            name, own = f"{speaker}-{chapter}", folder / str(speaker) / str(chapter)
            write_lines(own / f"{name}.trans.txt", [f"{name}-0 YES", f"{name}-1 NO YES"])
            for file in (f"{name}-0.flac", f"{name}-1.flac", f"._{name}-0.flac", "._1.trans.txt"):
                (own / file).touch()
    return folder


def speakers(path, **settings):
    sets = read(path, letters=True, **settings).sets
    return {split: "".join(sorted({each.speaker for each in own})) for split, own in sets.items()}


@pytest.fixture
def full(tmp_path):
    for speaker, name in enumerate(FULL):
        chapters(tmp_path / "LibriSpeech" / name, speaker)
    return tmp_path / "LibriSpeech"


def test_all_training_sets_and_the_clean_ones_are_the_default(full, caplog):
    assert speakers(full) == speakers(full.parent) == {"train": "01", "dev": "2", "test": "4"}
    assert "the dev set is dev-clean; corpus.dev can also name: dev-other" in caplog.text


def test_keys_take_a_name_or_a_list(full, caplog):
    named = {"train": "train-other-500", "dev": ["dev-other"], "test": ["test-clean", "test-other"]}
    assert speakers(full, **named) == {"train": "1", "dev": "3", "test": "45"}
    assert not caplog.text
    assert speakers(full, dev="train-other-500")["train"] == "0"
    with pytest.raises(UserError, match="has no set named 'train-360'"):
        speakers(full, train=["train-clean-100", "train-360"])


def test_one_set_is_the_training_set_whatever_its_name(tmp_path, monkeypatch):
    only = chapters(tmp_path / "LibriSpeech" / "dev-clean", 7, 8)
    monkeypatch.chdir(only)
    for path in (only, only.parent, tmp_path, "."):
        assert speakers(path) == {"train": "78"}


def test_mini_librispeech_is_tested_on_speakers_of_neither_train_nor_dev(tmp_path):
    chapters(tmp_path / "train-clean-5", 1, 2, 3)
    chapters(tmp_path / "dev-clean-2", 4)
    settings = CorpusSettings(path=tmp_path)
    sets = split_sets(read_layout(settings).sets, settings, None)
    train, dev, test = (
        {each.speaker for each in sets[split]} for split in ("train", "dev", "test")
    )
    assert (dev, len(test), train) == ({"4"}, 1, {"1", "2", "3"} - test)


@pytest.mark.parametrize("path", [".", "LibriSpeech", "LibriSpeech/train-clean-100"])
@pytest.mark.parametrize("place", [".", "lm", "LibriSpeech", "LibriSpeech/resource"])
def test_the_files_of_openslr_are_found(full, path, place):
    folder = full.parent / place
    write_lines(folder / "librispeech-lexicon.txt", ["YES\tY EH1 S", "NO  N OW1"])
    names = ["librispeech-vocab.txt", "librispeech-lm-norm.txt.gz", "3-gram.pruned.3e-7.arpa.gz"]
    names += ["3-gram.pruned.1e-7.arpa.gz", "3-gram.arpa.gz", "4-gram.arpa.gz"]
    for size, name in enumerate(names):
        (folder / name).write_bytes(bytes(size))
    layout = read_layout(CorpusSettings(path=full.parent / path))
    assert layout.lexicon == folder / "librispeech-lexicon.txt"
    assert layout.language_model == folder / "3-gram.pruned.3e-7.arpa.gz"


def test_every_fault_is_named(tmp_path):
    train = chapters(tmp_path / "train-a", 1, 2)
    chapters(tmp_path / "train-b", 3)
    chapters(tmp_path / "train-c", 3)
    (train / "1/1/1-1-1.flac").rename(train / "1/1/extra.flac")
    (train / "1/2/1-2.trans.txt").unlink()
    write_lines(train / "2/1/2-1.trans.txt", ["2-1-0 YES", "2-1-1 NO", "2-1-0 NO"])
    (train / "2/loose.wav").touch()
    with pytest.raises(UserError) as raised:
        speakers(tmp_path)
    expected = (
        "extra.flac: has no transcript",
        "1-1.trans.txt:2: no such audio file",
        "1/2: has audio, but no 1-2.trans.txt",
        "2-1.trans.txt:3: duplicate id '2-1-0'",
        "loose.wav: is not in a chapter's folder",
        "train-b and train-c have 4 duplicate ids",
    )
    for cause, message in zip(expected, raised.value.args, strict=True):
        assert cause in message


def test_what_is_passed_over_is_named(full, caplog):
    (full / "train-clean-100/0/1/0-1-0.wav").touch()
    (full / "train-clean-360").mkdir()
    chapters(full / "extra", 9)
    train = read(full, letters=True).sets["train"]
    assert [each.recording.path.suffix for each in train] == [".flac"] * 8
    for name in ("0-1-0.wav, are passed over", "train-clean-360 is not used", "use them: extra"):
        assert name in caplog.text


def test_a_training_set_in_another_layout_keeps_its_reader(tmp_path):
    chapters(tmp_path / "extra", 1)
    write_lines(tmp_path / "train/ann/a.txt", ["yes"])
    (tmp_path / "train/ann/a.wav").touch()
    assert speakers(tmp_path) == {"train": "ann"}
