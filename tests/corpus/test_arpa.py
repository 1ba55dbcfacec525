import gzip
import hashlib
import math

import pytest

from dist_train.benchmarks.generated_lm import generated_arpa
from dist_train.common import storage
from dist_train.common import text as text_files
from dist_train.common.errors import UserError
from dist_train.corpus import arpa
from dist_train.corpus.arpa import (
    declared_ngrams,
    format_arpa,
    model_identity,
    read_arpa,
    write_arpa,
)
from dist_train.corpus.language_model import END
from dist_train.corpus.lexicon import make_lexicon
from dist_train.training.dataset import Dataset
from tests.lm_tables import tables

ARPA = r"""Prose that mentions \data\ and
\1-grams:
\data\
ngram 1=3
ngram 2=1

\1-grams:
-99 <s> -0.5
-0.25 </s>
-1 123 -2

\2-grams:
-0.125 <s> 123
\end\
"""


def read(tmp_path, text):
    (tmp_path / "lm").write_text(text)
    return read_arpa(tmp_path / "lm")


def test_reads_past_prose_and_missing_back_off_weights(tmp_path):
    model, ln10 = read(tmp_path, ARPA), math.log(10)
    assert tables(model)[0]["<s>", "123"] == pytest.approx(-0.125 * ln10)
    assert tables(model)[1] == pytest.approx({("<s>",): -0.5 * ln10, ("123",): -2 * ln10})
    assert model.vocabulary == {"123"}
    assert tables(read(tmp_path, format_arpa(model))) == tables(model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.25 </s>", "x </s>", "lm:9: expected a log probability"),
        ("-0.25 </s>", "nan </s>", "lm:9: the log probability must be"),
        ("-0.125 <s> 123\n\\end\\", "", "declares 1 2-grams, has 0"),
        ("</s>", "B", "no unigram for </s>"),
        ("\n\\data\\", "", "not an ARPA model"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, ARPA.replace(old, new))


def test_a_pruned_prefix_comes_back_at_its_backed_off_probability(tmp_path):
    text = ARPA.replace("2=1", "2=1\nngram 3=1").replace(
        "\\end", "\\3-grams:\n-1 123 123 </s>\n\\end"
    )
    assert tables(read(tmp_path, text))[0]["123", "123"] == pytest.approx(-3 * math.log(10))


SAVED = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "windows": lambda text: (text.replace("\n", "\r\n") + "\x1a").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "decomposed": lambda text: text.replace("é", "e\u0301").encode(),
    "spaces": lambda text: text.replace(" ", " \t ").replace("\n", " \n\n ").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "capitals": lambda text: text.replace("s>", "S>").replace("gram", "GRAM").encode(),
    "after another": lambda text: (ARPA + text).encode(),
}


@pytest.mark.parametrize("block", [48, 2**22])
@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_does_not_matter(tmp_path, monkeypatch, way, block):
    text = ARPA.replace("123", "café")
    expected = read(tmp_path, text)
    monkeypatch.setattr(text_files, "BLOCK_BYTES", block)
    (tmp_path / "saved").write_bytes(SAVED[way](text))
    assert read_arpa(tmp_path / "saved").digest == expected.digest


def test_a_fault_in_a_later_block_has_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 48)
    with pytest.raises(UserError, match="lm:13: expected a log probability, 2 word"):
        read(tmp_path, ARPA.replace("<s> 123", "<s>"))


@pytest.mark.parametrize("word", ["10\u00a0000", "\u3000"])
def test_a_word_may_hold_a_wide_space(tmp_path, word):
    assert read(tmp_path, ARPA.replace("123", word)).vocabulary == {word}


@pytest.mark.parametrize("head", [b"mmap lm http", b"\x11\0\0\0Darpa Trigram LM\0"])
def test_a_binary_model_is_named(tmp_path, head):
    (tmp_path / "lm").write_bytes(head + bytes(range(256)))
    with pytest.raises(UserError, match="is a binary language model"):
        read_arpa(tmp_path / "lm")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_too_large_a_model_is_refused_by_its_header(tmp_path, monkeypatch, encoding):
    text = ARPA.replace("2=1", "2=30000000") + "".join(f"{n}\n" for n in range(10**5))
    (tmp_path / "lm").write_bytes(gzip.compress(text.encode(encoding), 1)[:-100])
    assert declared_ngrams(tmp_path / "lm") == 30_000_003
    with pytest.raises(UserError, match=r"limit of 30,000,000.*ngram .*-prune.*MAX_NGRAMS"):
        read_arpa(tmp_path / "lm")
    monkeypatch.setenv("DIST_TRAIN_MAX_NGRAMS", "40000000")
    with pytest.raises(UserError, match="cannot be read"):
        read_arpa(tmp_path / "lm")


def test_a_large_model_is_written_in_parts_and_known_by_its_digest(tmp_path, monkeypatch):
    monkeypatch.setattr(arpa, "SMALL", 100)
    monkeypatch.setattr(arpa, "WRITTEN_AT_ONCE", 64)
    model = read_arpa(generated_arpa(tmp_path / "lm", 30, [200, 300, 200], seed=0))
    assert (model.size, model.order, model_identity(model)) == (732, 4, model.digest)
    write_arpa(model, tmp_path / "again")
    for found, expected in zip(tables(read_arpa(tmp_path / "again")), tables(model), strict=True):
        assert found == pytest.approx(expected)


def untidy_arpa(seed):
    """Unsorted, with repeated n-grams, missing prefixes, and words that have no unigram."""
    words, orders = [END, "a", "É", "b", "Z", "<S>", "x"], 1 + seed % 5
    draws = (int(hashlib.sha256(f"{seed} {n}".encode()).hexdigest(), 16) for n in range(10**4))
    lines = ["\\data\\", *(f"ngram {n}=12" for n in range(1, orders + 1))]
    lines += [f"ngram {orders + 1}=0"] * (seed % 2)
    for order in range(1, orders + 1):
        lines.append(f"\\{order}-grams:")
        for index in range(12):
            ngram = [words[next(draws) % (5 if order == 1 else 7)] for _ in range(order)]
            ngram = [END] if (order, index) == (1, 7) else ngram
            value = ["-99", "-inf", "-0", "-1e-7", *[-(next(draws) % 9999) / 1e3] * 9][
                next(draws) % 13
            ]
            backoff = ["", "0", *[-(next(draws) % 999) / 1e3] * 4][next(draws) % 6]
            lines.append(f"{value} {' '.join(ngram)} {backoff}")
    return "\n".join(lines)


def test_the_fingerprints_of_existing_runs_hold(tmp_path):
    lexicon = make_lexicon({"A": [("a",), ("b",)]}, "sil", [], {("A", ("a",)): 0.5})
    models = (read(tmp_path, untidy_arpa(seed)) for seed in range(40))
    respelled = (model.respelled(lambda word: word.replace("a", "A")) for model in models)
    found = [Dataset({}, lexicon, model, {}, [], None)._fingerprint() for model in respelled]
    assert storage.fingerprint({"all": found}) == "dd3198588baf1b523dea19aff54d90f8"
