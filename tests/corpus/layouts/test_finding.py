import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.reading import read_layout
from dist_train.corpus.settings import CorpusSettings
from tests.layouts import write_lines


def found(folder, files):
    for name, text in ({"wav/a.wav": "", "wav/a.txt": "yes"} | files).items():
        write_lines(folder / name, [text])
    return read_layout(CorpusSettings(path=folder))


def test_the_usual_folders_come_before_any_other(tmp_path):
    files = {"a/lexicon.txt": "", "a/lm.arpa": "", "etc/my.dic": "", "my-lexicon.txt": ""}
    layout = found(tmp_path, files)
    assert layout.lexicon == tmp_path / "etc/my.dic"
    assert layout.language_model == tmp_path / "a/lm.arpa"


def test_audio_hidden_folders_and_trained_models_are_not_searched(tmp_path):
    names = ("wav/lm.arpa", ".old/lm.arpa", "model/lm.arpa", "model/model.json", "a/b/lm.arpa")
    assert found(tmp_path, dict.fromkeys(names, "")).language_model is None


@pytest.mark.parametrize(("name", "expected"), [("mine", False), ("train", True)])
def test_only_a_set_shares_the_folders_next_to_it(tmp_path, name, expected):
    write_lines(tmp_path / "other/lm.arpa", [])
    layout = found(tmp_path / name, {"wav.scp": "a wav/a.wav", "text": "a yes"})
    assert bool(layout.language_model) == expected


def test_the_smallest_language_model_is_taken_and_the_others_are_named(tmp_path, caplog):
    layout = found(tmp_path, {"lm/a.arpa": "long", "lm/b.arpa": "", "more/c.lm": "longer"})
    assert layout.language_model == tmp_path / "lm/b.arpa"
    assert "corpus.rescoring_model can name another: lm/a.arpa, more/c.lm" in caplog.text


def test_lexicons_in_two_folders_are_ambiguous(tmp_path):
    with pytest.raises(UserError, match=r"holds a/lexicon.txt and b/lexicon.txt; name one"):
        found(tmp_path, {"a/lexicon.txt": "", "b/lexicon.txt": ""})


@pytest.mark.parametrize(
    ("weighted", "expected"),
    [
        ("yes 0.5 y a\nyes 1.0 y e s", "lexiconp.txt"),
        ("yes 1.0 y e s", "lexicon.txt"),
        ("\0", "lexicon.txt"),
    ],
)
def test_probabilities_are_preferred_for_the_same_pronunciations(tmp_path, weighted, expected):
    files = {"lexicon.txt": "yes y e s\nyes y a", "lexiconp.txt": weighted, "lexicon.filler": ""}
    layout = found(tmp_path, files)
    assert (layout.lexicon.name, layout.fillers.name) == (expected, "lexicon.filler")
