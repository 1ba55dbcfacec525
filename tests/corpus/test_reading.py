import re
import shutil

import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.held_out import hold_out
from tests.builders import edit
from tests.layouts import LAYOUTS, content, read


def problems(path, **settings):
    with pytest.raises(UserError) as raised:
        read(path, **settings)
    return str(raised.value)


@pytest.fixture
def kaldi(corpus_copy):
    """The synthetic corpus as a Kaldi recipe, with each list in an order of its own."""
    LAYOUTS["kaldi"](read(corpus_copy).sets, corpus_copy)
    (corpus_copy / "data/local/dict").mkdir(parents=True)
    (corpus_copy / "etc/synthetic.dic").rename(corpus_copy / "data/local/dict/lexicon.txt")
    (corpus_copy / "etc/synthetic.lm").rename(corpus_copy / "data/lm.arpa")
    shutil.rmtree(corpus_copy / "etc")
    return corpus_copy


def test_a_pattern_finds_the_speakers_in_the_ids(synthetic):
    utterances = read(synthetic, speaker_pattern=r"-(\d+)$").sets["train"]
    assert [each.speaker for each in utterances] == [each.id[-2:] for each in utterances]
    refusal = problems(synthetic, speaker_pattern="-(00)$")
    assert re.search(
        r"fileids:2: corpus.speaker_pattern finds no speaker in the id '.*-01'", refusal
    )


def test_reads_an4(an4):
    corpus = read(an4)
    train, test = corpus.sets["train"], corpus.sets["test"]
    assert (len(train), len({each.speaker for each in train})) == (948, 74)
    assert (len(test), sum(len(each.words) for each in test)) == (130, 773)
    assert (len(corpus.lexicon.words), len(corpus.lexicon.phones)) == (101, 34)
    assert corpus.lexicon.pronunciations["A"] == [("AH",), ("EY",)]


def test_both_layouts_give_the_same_corpus(synthetic, kaldi):
    assert content(read(kaldi)) == content(read(kaldi / "data")) == content(read(synthetic))
    assert content(read(kaldi / "data/train"))[0] == {"train": content(read(synthetic))[0]["train"]}


def test_case_sentence_marks_variant_marks_and_order_change_nothing(synthetic, corpus_copy):
    etc = corpus_copy / "etc"
    lines = (etc / "synthetic_train.transcription").read_text().lower().splitlines()
    lines = ["<s> " + line.replace(" (", " </s> (").replace("saw", "saw(2)") for line in lines]
    (etc / "synthetic_train.transcription").write_text("\n".join(reversed(lines)))
    (etc / "synthetic.lm").write_text((etc / "synthetic.lm").read_text().lower())
    edit(etc / "synthetic.dic", "SAW S AA", ";;; a comment\nSAW(2)\tS  AA # another")
    assert content(read(corpus_copy)) == content(read(synthetic))


def test_one_pass_names_every_problem_with_its_line(corpus_copy):
    etc = corpus_copy / "etc"
    edit(etc / "synthetic_train.transcription", "(speaker01-00)", "XYZZY XYZZY (speaker01-00)")
    edit(etc / "synthetic_train.transcription", "(speaker01-02)", "(speaker01-01)")
    edit(etc / "synthetic_test.transcription", "(speaker00-00)", "(orphan)")
    edit(etc / "synthetic_test.transcription", "(speaker00-01)", "")
    edit(etc / "synthetic.dic", "FALL F AA L", "FALL")
    (corpus_copy / "wav/speaker01/speaker01-04.wav").unlink()
    message = problems(corpus_copy)
    for expected in (
        r"train.transcription:1: 'XYZZY' is not in the lexicon \(used 2×\)",
        r"train.transcription:3: duplicate id 'speaker01-01', first at .*:2",
        r"train.fileids:3: 'speaker01-02' has no transcript",
        r"train.fileids:5: no such audio file: .*speaker01-04.wav",
        r"test.transcription:1: 'orphan' has no audio",
        r"test.transcription:2: expected the words and then the utterance id",
        r"synthetic.dic:2: 'FALL' has no phones",
    ):
        assert re.search(expected, message), expected


def test_an_ambiguous_case_is_not_guessed(corpus_copy):
    edit(corpus_copy / "etc/synthetic.dic", "ME M IY", "ME M IY\nMe M EH")
    edit(corpus_copy / "etc/synthetic_test.transcription", "(", "me (")
    assert "the case of 'me' is ambiguous: 'ME' or 'Me'" in problems(corpus_copy)


def test_missing_things_are_named(corpus_copy, tmp_path):
    assert "no such folder" in problems(tmp_path / "nowhere")
    assert "not in a known layout" in problems(corpus_copy / "wav")
    assert "set corpus.test to one of: test, train" in problems(corpus_copy, test="eval")
    (corpus_copy / "etc/synthetic.dic").unlink()
    assert "has no lexicon; name one with corpus.lexicon" in problems(corpus_copy)


def test_commands_need_permission(kaldi):
    edit(kaldi / "data/test/wav.scp", f" {kaldi}/wav/speaker00/speaker00-00.wav", " cat a.wav |")
    assert "wav.scp:1: is a command; set corpus.allow_commands=true" in problems(kaldi)
    assert read(kaldi, allow_commands=True).sets["test"][0].recording.command == "cat a.wav"


def test_segments(kaldi):
    folder = kaldi / "data/test"
    (folder / "text").write_text("a ME\nb SEE\n")
    (folder / "utt2spk").unlink()
    (folder / "segments").write_text("b speaker00-00 0.5 -1\na speaker00-00 0 0.5\n")
    assert [(u.id, u.start, u.end) for u in read(kaldi).sets["test"]] == [
        ("a", 0, 0.5),
        ("b", 0.5, None),
    ]
    (folder / "segments").write_text("b speaker00-00 0.5 0.1\na absent 0 1\n")
    assert "segments:1: the segment runs from 0.5 to 0.1" in problems(kaldi)
    assert "segments:2: the recording 'absent' is not in wav.scp" in problems(kaldi)


def test_kaldi_silence_and_noise_words(kaldi):
    folder = kaldi / "data/local/dict"
    edit(folder / "lexicon.txt", "ME M IY", "ME M IY\n!SIL pau\n[cough] nsn")
    (folder / "optional_silence.txt").write_text("pau\n")
    (folder / "silence_phones.txt").write_text("pau\nnsn\n")
    edit(kaldi / "data/test/text", "\t", "\t!SIL [cough] ")
    corpus = read(kaldi)
    assert (corpus.lexicon.silence, corpus.lexicon.fillers) == ("pau", ["[cough]"])
    assert corpus.sets["test"][-1].words[0] == "[cough]"


def test_a_speaker_in_train_and_test_is_named(kaldi, caplog):
    edit(kaldi / "data/test/utt2spk", " speaker00\n", " speaker03\n")
    read(kaldi)
    assert "speakers in both train and test: speaker03" in caplog.text


def test_whole_speakers_are_held_out_whatever_the_order(synthetic):
    train = read(synthetic).sets["train"]
    held = hold_out(train, 0.3, seed=0)
    speakers = {each.speaker for each in train if each.id in held}
    assert len(speakers) == 2
    assert held == {each.id for each in train if each.speaker in speakers}
    assert held == hold_out(train[::-1], 0.3, seed=0) != hold_out(train, 0.3, seed=1)
    assert len(hold_out(train[:6], 0.3, seed=0)) == 2  # one speaker: by utterance
