"""Corpora whose transcripts lie apart from the audio, in the shapes that well-known ones have."""

import pytest

from dist_train.common.errors import UserError
from tests.trees import empty, layout, rows, tree

WAVS = empty("wavs/a.wav", "wavs/b.wav")
PLAIN = [("a", "a", "it is one"), ("b", "b", "no, two")]
ONE_FOLDER = {
    "LJSpeech": {"metadata.csv": "a|it is 1|it is one\nb|no, 2|no, two\n"},
    "Piper": {"metadata.csv": "a|it is one\nb|no, two"},
    "CSS10": {"transcript.txt": "wavs/a.wav|it is 1|it is one|1.5\nwavs/b.wav|no, 2|no, two|2.5"},
    "Festival": {"etc/txt.done.data": '( a "it is one" )\n( b "no, two" )\n'},
    "ids first": {"text": "a it is one\nb no, two\n"},
    "ids last": {"all.trn": "it is one (a)\nno, two (b)\n"},
    "any name": {"said.txt": "a it is one\nb no, two\n", "who.txt": "a ann\nb bob\n"},
    "OpenSLR": {"line_index.tsv": "a\tit is one\nb\tno, two\n"},
    "a heading of ids": {"metadata.csv": 'id,text\na,it is one\nb,"no, two"\n'},
    "no suffixes": {"metadata.csv": 'file_name,transcription\na,it is one\nb,"no, two"\n'},
    "another machine's": {"train.txt": "/x/DUMMY/a.wav|it is one\n/x/DUMMY/b.wav|no, two\n"},
    "HTK": {
        "words.mlf": '#!MLF!#\n"*/a.lab"\nit\nis\none\n.\n"*/b.lab"\n0 9 no, -3.5\n9 20 two\n.\n',
        "a_phones.mlf": '#!MLF!#\n"*/a.lab"\nih\n.\n"*/b.lab"\nn\n.\n',
    },
    "a tree of texts": {"txt/a.txt": "it is one", "txt/b.txt": "no, two", "lab/a.lab": "x^x-ih"},
    "a tree of labels": {
        "lab/a.lab": "separator ;\n#\n0.1 125 it\n0.2 125 is\n0.3 125 one\n",
        "lab/b.lab": "0 46797 no, two",
    },
}


@pytest.mark.parametrize("form", ONE_FOLDER)
def test_each_form_of_list(form, tmp_path):
    assert rows(tree(tmp_path, WAVS | ONE_FOLDER[form])) == {"train": PLAIN}


def test_a_list_may_be_named_and_its_audio_lie_elsewhere(tmp_path):
    tree(tmp_path, WAVS | {"lists/metadata.csv": "a|it is one\nb|no, two"})
    for path in (tmp_path / "lists", tmp_path / "lists/metadata.csv"):
        assert rows(path, audio=tmp_path / "wavs") == {"train": PLAIN}
    with pytest.raises(UserError, match=r"csv:1: no such audio file: a; corpus\.audio can name"):
        rows(tmp_path / "lists")


def test_bars_part_the_cells_though_the_text_has_commas_and_quotes(tmp_path):
    tree(tmp_path, WAVS | {"metadata.csv": 'a|"Yes, he said\nb|no, "two"\n'})
    assert [text for *_, text in rows(tmp_path)["train"]] == ['"Yes, he said', 'no, "two"']
    tree(tmp_path, {"metadata.csv": "a.wav|yes, one\nb.wav|no, two\n"})
    assert [text for *_, text in rows(tmp_path)["train"]] == ["yes, one", "no, two"]


@pytest.mark.parametrize(
    "form", ["{n}|{who}|{text}", "{n}.wav|{text}|{who}", "{n}|{who}|en|{text}"]
)
@pytest.mark.parametrize("speakers", [("ann", "bob"), ("7", "8")])
def test_a_speakers_column_is_told_from_the_text(form, speakers, tmp_path):
    said = [(f"u{n}", speakers[n // 2], f"say {word}") for n, word in enumerate("abcd")]
    table = "\n".join(form.format(n=key, who=who, text=text) for key, who, text in said)
    files = empty(*(f"wavs/{key}.wav" for key, *_ in said)) | {"metadata.csv": table}
    assert rows(tree(tmp_path, files)) == {"train": said}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("a|ann|yes\nb|bob|no", "several columns may be the text"),
        ("a|it is one|das war eins\nb|no two|aber zwei", "several columns may be the text"),
        ("a|0.5|1.5|it is\nb|2.5|3.5|no two", "two columns may be a start and an end"),
        ("id|caption\na|a dog barks\nb|some rain", "names no column 'text'"),
    ],
)
def test_columns_in_doubt_are_not_guessed(table, cause, tmp_path):
    with pytest.raises(UserError, match=f"metadata.csv:1: {cause}"):
        rows(tree(tmp_path, WAVS | {"metadata.csv": table}))


TREES = {
    "MLS": (
        empty(
            "train/audio/1/9/1_9_0.flac", "train/audio/2/9/2_9_0.flac", "dev/audio/3/8/3_8_0.flac"
        )
        | {"train/transcripts.txt": "1_9_0\tyes\n2_9_0\tno\n", "dev/transcripts.txt": "3_8_0\tso"}
        | {
            "train/segments.txt": "1_9_0\thttp://a/b.mp3\t1.5\t2.5\n2_9_0\thttp://a/c.mp3\t3.5\t4.5"
        },
        {"train": [("1_9_0", "1", "yes"), ("2_9_0", "2", "no")], "dev": [("3_8_0", "3", "so")]},
    ),
    "AISHELL": (
        empty("data_aishell/wav/train/S1/A1.wav", "data_aishell/wav/test/S2/A2.wav")
        | {"data_aishell/transcript/aishell_transcript_v0.8.txt": "A1 你 好\nA2 再 见\n"},
        {"train": [("A1", "S1", "你 好")], "test": [("A2", "S2", "再 见")]},
    ),
    "ARCTIC": (
        empty("slt/wav/a1.wav", "bdl/wav/a1.wav", "slt/lab/a1.lab", "slt/orig/a1.wav")
        | {"slt/etc/txt.done.data": '( a1 "yes" )', "bdl/etc/txt.done.data": '( a1 "no" )'},
        {"train": [("bdl/wav/a1", "bdl", "no"), ("slt/wav/a1", "slt", "yes")]},
    ),
    "VoxForge": (
        empty("ann-1/wav/a1.wav", "bob-2/flac/a2.flac")
        | {"ann-1/etc/PROMPTS": "ann-1/mfc/a1 YES", "ann-1/etc/prompts-original": "a1 Yes."}
        | {"bob-2/etc/PROMPTS": "bob-2/mfc/a2 NO", "bob-2/etc/README": "User Name: bob"},
        {"train": [("a1", "ann-1", "YES"), ("a2", "bob-2", "NO")]},
    ),
    "M-AILABS": (
        empty("by_book/female/ann/emma/wavs/emma_1.wav", "by_book/male/bob/kim/wavs/kim_1.wav")
        | {"by_book/female/ann/emma/metadata.csv": "emma_1|At 1.|At one."}
        | {"by_book/male/bob/kim/metadata.csv": "kim_1|Oh no.|Oh no."},
        {"train": [("emma_1", "ann", "At one."), ("kim_1", "bob", "Oh no.")]},
    ),
    "a table for each speaker": (
        empty("ann/1.wav", "bob/1.wav")
        | {"ann/metadata.csv": "file,text\n1.wav,yes", "bob/metadata.csv": "file,text\n1.wav,no"},
        {"train": [("ann/1", "ann", "yes"), ("bob/1", "bob", "no")]},
    ),
    "audiofolder": (
        empty("data/train/1.wav", "data/test/2.wav")
        | {"data/train/metadata.csv": "file_name,transcription\n1.wav,yes"}
        | {"data/test/metadata.csv": "file_name,transcription\n2.wav,no"},
        {"train": [("1", "1", "yes")], "test": [("2", "2", "no")]},
    ),
    "a list of all, and one for dev": (
        WAVS | {"metadata.csv": "a|yes\nb|no", "filelists/val.txt": "wavs/b.wav|no"},
        {"train": [("a", "a", "yes")], "dev": [("b", "b", "no")]},
    ),
    "VCTK": (
        empty(*(f"wav48_silence_trimmed/p{n}/p{n}_1_mic{m}.flac" for n in (1, 2) for m in (1, 2)))
        | {"txt/p1/p1_1.txt": "yes", "txt/p2/p2_1.txt": "no", "speaker-info.txt": "p1 23 F"},
        {"train": [("p1_1_mic1", "p1", "yes"), ("p2_1_mic1", "p2", "no")]},
    ),
    "parallel trees with the same names": (
        empty("wav/ann/1.wav", "wav/bob/1.wav") | {"txt/ann/1.txt": "yes", "txt/bob/1.txt": "no"},
        {"train": [("wav/ann/1", "ann", "yes"), ("wav/bob/1", "bob", "no")]},
    ),
    "TED-LIUM": (
        empty("train/sph/Talk.sph")
        | {
            "train/stm/Talk.stm": ";; a comment\nTalk 1 ann 1.5 3 <o,f0,female> <sil> yes\n"
            "Talk 1 inter_segment_gap 3 4 <o,,unknown> ignore_time_segment_in_scoring\n"
            "Talk 1 bob 4 5 <NA> no\n"
        },
        {"train": [("Talk@1.500-3.000", "ann", "<sil> yes"), ("Talk@4.000-5.000", "bob", "no")]},
    ),
    "LibriTTS": (
        empty("LibriTTS/train-clean-100/1/2/1_2_0.wav", "LibriTTS/dev-clean/3/4/3_4_0.wav")
        | {"LibriTTS/train-clean-100/1/2/1_2.trans.tsv": "1_2_0\tAt 1.\tAt one.\n1_2_1\tx\tx"}
        | {"LibriTTS/train-clean-100/1/2/1_2_0.normalized.txt": "At one."}
        | {"LibriTTS/dev-clean/3/4/3_4.trans.tsv": "3_4_0\tNo.\tNo."},
        {"train": [("1_2_0", "1", "At one.")], "dev": [("3_4_0", "3", "No.")]},
    ),
}


@pytest.mark.parametrize("corpus", TREES)
def test_each_shape_of_tree(corpus, tmp_path):
    files, expected = TREES[corpus]
    assert rows(tree(tmp_path, files)) == expected


def test_each_side_of_a_call_is_on_its_channel(tmp_path):
    tree(tmp_path, {"c.wav": "", "all.stm": "c A ann 0 1 yes\nc B bob 0 1 no\n"})
    found = [(u.id, u.recording.channel) for u in layout(tmp_path).sets["train"]]
    assert found == [("ann/c@0.000-1.000", 0), ("bob/c@0.000-1.000", 1)]


def test_a_few_gaps_are_named_and_many_stop_the_job(tmp_path, caplog):
    files = empty(*(f"wavs/{n}.wav" for n in range(1, 21)))
    tree(tmp_path, files | {"text": "".join(f"{n} yes\n" for n in range(20))})
    assert len(rows(tmp_path)["train"]) == 19
    assert "text:1: no such audio file: 0" in caplog.text
    assert "wavs/20.wav, are not used" in caplog.text
    with pytest.raises(UserError, match="text:1: no such audio file: 0"):
        rows(tmp_path, max_skipped_share=0)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (
            empty("ann/1.wav", "bob/1.wav") | {"text": "1 yes"},
            "text:1: '1' may be .*ann.* or .*bob",
        ),
        (empty("ann/1.wav") | {"text": "ann/1 yes\nbob/1 no"}, "text:2: .* cannot both be"),
        (WAVS | {"text": "a yes\nb no\na no"}, "text:3: duplicate id 'a'"),
        (
            WAVS | {"w.mlf": '#!MLF!#\n"*/a.lab"\nyes\n.\n"*/b.lab"\nno'},
            "mlf:5: has no line with a",
        ),
    ],
)
def test_a_name_never_gets_the_wrong_audio(files, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        rows(tree(tmp_path, files))


@pytest.mark.parametrize(
    "other",
    [
        {"testing_list.txt": "up/1.wav\nno/2.wav"},
        {"train.txt": "up/1.wav 0\nno/2.wav 1"},
        {"text": "1 up\n2 no"},
        {"info.txt": "1 young man\n2 young man"},
        {"metadata.csv": "id,age,sex\n1,30,f\n2,40,m"},
    ],
)
def test_lists_of_other_things_leave_classes_alone(other, tmp_path):
    found = layout(tree(tmp_path, empty("up/1.wav", "no/2.wav") | other))
    assert found.has_labels
    assert sorted(each.words for each in found.sets["train"]) == [("no",), ("up",)]


def test_transcripts_of_an_unknown_kind_do_not_make_speakers_classes_unannounced(tmp_path, caplog):
    layout(tree(tmp_path, empty("ann/1.wav", "ann/1.eaf", "bob/2.wav", "bob/2.eaf")))
    assert "1.eaf is not read as a transcript, so the folders are taken as classes" in caplog.text
