"""What is written reads back the same, and damage gets a result or a UserError, never a crash."""

import csv
import gzip
import json
import signal
import tracemalloc
import unicodedata
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.archives import list_matrices, read_matrix
from dist_train.corpus.arpa import format_arpa, read_arpa
from dist_train.corpus.estimation import estimate_bigram
from dist_train.corpus.folding import read_folding
from dist_train.corpus.layouts.columns import read_cells
from dist_train.corpus.lexicon import Lexicon, make_lexicon, read_pronunciations
from dist_train.corpus.phone_classes import read_phone_classes
from dist_train.corpus.transcripts import read_transcripts, write_trn
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings
from dist_train.stages.registry import load_job
from tests.builders import QUICK_JOB
from tests.corpus.lexicons import UNWEIGHTED, WEIGHTED
from tests.layouts import archive_entry, lhotse_pair, read, write_lines

PIECES = [
    *(bytes([each]) for each in b"\0\n\r\t \"'\\/,;:|()[]{}#=-.0\xff\xe9"),
    *(b"nan", b"inf", b"-1", b"1e999", b"9" * 5000, b"null", b"true", b"[]", b"{}", b"\\ud800"),
    *(b"\\u0000", b"<s>", b"..", b"\xff\xff\xff\x7f", "²".encode(), "\u2028".encode()),
]
edits = st.lists(
    st.tuples(
        st.integers(0, 10**6),
        st.sampled_from([0, 0, 1, 1, 2, 4, 9, 10**6]),
        st.sampled_from([b"", *PIECES]),
    ),
    min_size=1,
    max_size=3,
)
words = st.text(st.characters(categories=["L", "Nd"], include_characters="'-_"), min_size=1).map(
    lambda word: unicodedata.normalize("NFC", word)
)
sentences = st.lists(st.lists(words, min_size=1, max_size=4), min_size=1, max_size=4)


def damaged(data, changes):
    for place, removed, piece in changes:
        at = place * 7919 % (len(data) + 1)  # small draws then fall all over the file
        data = data[:at] + piece + data[at + removed :]
    return data


def corpus(path):
    return read(path.parent, letters=True)


def with_problems(reader):
    return lambda path: reader(path, Problems())


def archive(path):
    return [read_matrix(path, slot) for _, slot in list_matrices(path)]


def audio(path):
    utterance = Utterance("a", "a", Recording(path))
    for row in Extractor(FrontEndSettings()).rows([utterance], Problems()):
        assert np.isfinite(row.features).all()


KALDI = {"wav.scp": "r a.wav\n", "text": "u ME\nv YOU\n", "utt2spk": "u s\nv s\n"}
KALDI |= {"segments": "u r 0 0.05\nv r 0.05 -1\n"}
ARCHIVED = {"text": "u ME\n", "feats.scp": "u a.ark:2[0:1,0:0]\n"}
SPHINX = {"etc/a_train.fileids": "../a\n", "etc/a_train.transcription": "<s> ME </s> (a)\n"}
ROW = {"audio": {"path": "a.wav"}, "text": "me", "offset": 0.01, "duration": 0.05, "split": "train"}
COMPRESSED = (
    b"u \0BCM " + np.float32([0, 1]).tobytes() + np.int32([3, 1]).tobytes() + bytes(range(11))
)
READERS = {
    "manifest.csv": (corpus, 'path,text,start,end,set\na.wav,"me, you",0,0.05,train\n'),
    "train.tsv": (corpus, "id\tpath\tsentence\nu\ta.wav\tme\nv\ta.wav\tyou\n"),
    "manifest.jsonl": (corpus, json.dumps(ROW)),
    "manifest.json": (corpus, json.dumps([ROW], indent=1)),
    "a.lab": (corpus, "0 1200000 me\n1200000 2400000 you\n"),
    "trn": (with_problems(read_transcripts), "ME YOU (take (1))\n(b)\n"),
    "folding": (read_folding, "a b\nq\n# none\n"),
    "questions": (lambda path: read_phone_classes(path, "MN"), 'nasal: M N\nQS "L" { M-*,*+N }\n'),
    "job.toml": (
        load_job,
        "[corpus]\npath='a'\n[stages.ml]\ncriterion={name='ml'}\niterations=2\n",
    ),
    "sweep.toml": (
        lambda path: load_sweep(path, []),
        f"job='{QUICK_JOB.stem}'\nstage='mmi'\n[search]\nstages.mmi.optimizer.e={{low=1,high=2}}\n",
    ),
    "text.ark": (archive, "u  [\n 1 2\n 3 4 ]\nv [ 5 6 ]\n"),
    "binary.ark": (archive, archive_entry("u", np.eye(2)) + COMPRESSED),
    "a.wav": (audio, None),
}


def samples(folder):
    """By name: the reader, and the files of which that one is damaged."""
    recording, said = lhotse_pair(Utterance("u", "s", Recording(folder / "a.wav"), ("ME",)))
    recording["sources"][0]["source"] = "a.wav"
    cut = {"start": 0, "duration": 0.1, "recording": recording, "supervisions": [said]}
    lhotse = {"recordings.jsonl": json.dumps(recording), "supervisions.jsonl": json.dumps(said)}
    found = {name: (reader, {name: text}) for name, (reader, text) in READERS.items()}
    for files in (ARCHIVED, KALDI, lhotse, {"cuts.jsonl": json.dumps(cut)}):
        found |= dict.fromkeys(files, (corpus, files))
    return found | dict.fromkeys(SPHINX, (lambda path: corpus(path.parent), SPHINX))


LISTS = [*KALDI, "feats.scp", *SPHINX, "recordings.jsonl", "supervisions.jsonl", "cuts.jsonl"]


@pytest.mark.parametrize("name", [*READERS, *LISTS])
def test_damage_gets_a_result_or_a_message(name, tmp_path):
    # A folder that is named like a test set would get the language model of another test's.
    (tmp_path := tmp_path / "corpus").mkdir()
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(1600)) / 2, 16000)
    (tmp_path / "a.ark").write_bytes(archive_entry("u", np.eye(2)))
    (tmp_path / "wav").mkdir()
    (tmp_path / "etc").mkdir()
    reader, files = samples(tmp_path)[name]
    for file, text in files.items():
        if text is not None:
            (tmp_path / file).write_bytes(text if isinstance(text, bytes) else text.encode())
    path, sound = tmp_path / name, (tmp_path / name).read_bytes()
    reader(path)
    head = 48 if name == "a.wav" else len(sound)

    @given(edits)
    def check(changes):
        path.write_bytes(damaged(sound[:head], changes) + sound[head:])
        with suppress(UserError):
            reader(path)

    check()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("written")).joinpath("a.wav").touch()
    return folder


@contextmanager
def within_limits():
    """Fail a reader that hangs or swells. A sound one stays far below these caps."""

    def stop(*_):
        pytest.fail("the reader hangs")

    before = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, 30)  # of this process's own work, whatever the load
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def any_bytes(sound):
    """Noise, damaged copies of sound files, and those packed and damaged again."""
    copies = st.builds(damaged, st.sampled_from([text.encode() for text in sound]), edits)
    packed = copies.map(lambda data: gzip.compress(data, mtime=0))
    pieces = st.lists(st.sampled_from(PIECES)).map(b"".join)
    return st.one_of(copies, st.binary(), pieces, packed, st.builds(damaged, packed, edits))


@settings(max_examples=300)
@given(any_bytes([*WEIGHTED.values(), *UNWEIGHTED.values()]))
def test_any_bytes_give_a_lexicon_that_can_be_stored_or_a_message(folder, data):
    (folder / "lexicon").write_bytes(data)
    found = {}
    with within_limits(), suppress(UserError):
        found = read_pronunciations(folder / "lexicon", Problems())
    lexicon = make_lexicon(found, "sil", [])
    assert all(word.split() == [word] for word in found)
    assert Lexicon.from_text(lexicon.text, "stored", lexicon.settings) == lexicon


BIGRAM = format_arpa(estimate_bigram([["A", "B"]], "AB"))


@settings(max_examples=200)
@given(any_bytes([BIGRAM, BIGRAM.replace("2-grams", "99999999-grams")]))
def test_any_bytes_give_a_language_model_or_a_message(folder, data):
    (folder / "lm").write_bytes(data)
    with within_limits(), suppress(UserError):
        model = read_arpa(folder / "lm")
        assert "</s>" in model.words
        assert not np.isnan(model.ngrams.log_probability).any()


bracketed = st.text("a( )\\:", min_size=1).map(str.strip).filter(bool)


@settings(max_examples=200)
@given(st.dictionaries(bracketed, bracketed.map(str.split) | st.just([])))
def test_transcripts_read_back_whatever_their_brackets(folder, written):
    write_trn(folder / "a.trn", written)
    found = read_transcripts(folder / "a.trn", Problems())
    assert {key: line.text.split() for key, line in found.items()} == written


@given(st.dictionaries(words, st.lists(st.sampled_from(["a", "b", "h#"]), min_size=1), min_size=1))
def test_a_lexicon_reads_back(folder, written):
    write_lines(folder / "lexicon", (" ".join([word, *way]) for word, way in written.items()))
    found = read_pronunciations(folder / "lexicon", Problems())
    assert found == {word: [tuple(way)] for word, way in written.items()}


@given(sentences, st.sampled_from(",;\t|"), st.sampled_from([" ", ", ", "; ", ' "', "|", "\n"]))
def test_a_manifest_reads_back_whatever_its_text_holds(folder, said, delimiter, between):
    rows = [
        {"id": str(n), "path": "a.wav", "text": between.join(each)} for n, each in enumerate(said)
    ]
    with (folder / "a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([rows[0], *map(dict.values, rows)])
    write_lines(folder / "a.jsonl", map(json.dumps, rows))
    for name in ("a.csv", "a.jsonl"):
        assert [cells for _, cells in read_cells(folder / name, Problems())] == rows
