# ruff: noqa: RUF001
import pytest

from dist_train.common.errors import UserError, checking
from dist_train.corpus.lexicon import make_lexicon, read_weighted_pronunciations
from tests.corpus.lexicons import PLAIN, UNWEIGHTED, WEIGHTED


def read(tmp_path, text, name="lexicon"):
    (tmp_path / name).write_text(text)
    with checking() as problems:
        pronunciations, weights = read_weighted_pronunciations(tmp_path / name, problems)
    return make_lexicon(pronunciations, "sil", [], weights)


def entries(lexicon):
    return lexicon.text.replace("\t", " ").splitlines()


@pytest.mark.parametrize("form", [*WEIGHTED, *UNWEIGHTED])
def test_every_form_gives_the_plain_lexicon(tmp_path, caplog, form):
    lexicon = read(tmp_path, (WEIGHTED | UNWEIGHTED)[form])
    assert entries(lexicon) == PLAIN
    assert lexicon.probabilities == ({"a": [0.25, 0.75]} if form in WEIGHTED else {})
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("chat\t/ˈt͡ʃʰæ.tə/, /ʃɑ̃ː/\nma\t/ma˧˥/", ["chat t͡ʃʰ æ t ə", "chat ʃ ɑ̃ː", "ma m a˧˥"]),
        ("你好\t/ni˨˩˦ xɑʊ˨˩˦/", ["你好 n i˨˩˦ x ɑ ʊ˨˩˦"]),
        ("caf\\303\\251 k a f e", ["café k a f e"]),
        ("0 [<s>] silB\n2 [APPLE] ae p\n2 [FIG] f ih", ["<s> silB", "APPLE ae p", "FIG f ih"]),
        ("1 [one] w ah n\n2 [two] t uw", ["1 w ah n", "2 t uw"]),
        ("deux 0.5 d 2\noeuf 9 f\ny 1 l\neux 2", ["deux d 2", "eux 2", "oeuf 9 f", "y 1 l"]),
        ("deux 1.0 0.1 1.0 1.0 d 2\noeuf 1.0 0.1 1.0 1.0 9 f", ["deux d 2", "oeuf 9 f"]),
    ],
)
def test_notations_are_undone(tmp_path, text, expected):
    assert entries(read(tmp_path, text)) == expected


@pytest.mark.parametrize(
    "lines",
    [
        ["deux d 2", "eux 2", "oeuf 9 f", "rat r\\ { t", "tear t E@ }"],
        ["ma m a 35", "man m a 214 n"],
        ["a-b a - b", "a.m. a . m .", "don't d o n ' t"],
        ['"QUOTE K W', "'N' AH N", "(PAREN P ER", ",COMMA K AA", ";SEMI S EH", "{BRACE B R"],
        ["3.5 3.5", "<unk> <unk>", "SEVEN seven", "[noise] [noise]", "[um] garbage", "sp sp"],
    ],
)
def test_what_only_looks_like_notation_stays(tmp_path, caplog, lines):
    assert entries(read(tmp_path, "\n".join(lines))) == lines
    assert not caplog.text


def test_counts_weigh_the_variants(tmp_path, caplog):
    assert read(tmp_path, "a 10 ax\na 30 ey\nb 1 b iy").probabilities == {"a": [0.25, 0.75]}
    assert "is taken for its count" in caplog.text


def test_a_vocabulary_of_julius_has_headings(tmp_path):
    assert entries(read(tmp_path, "% FRUIT\nFIG f ih g\n", "a.voca")) == ["FIG f ih g"]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("new\tn uw\nnew york\tn uw y\nyou\ty uw", ":2: 1 entries of several words"),
        ("new\tn uw\tadj\nyou\ty uw\t17", ":1: the phones are read from column 2"),
        ("new\tADJ\tn uw\nyou\tPRON\ty uw", ":1: the phones are read from column 3"),
    ],
)
def test_what_else_a_table_holds_is_left_out_with_a_warning(tmp_path, caplog, text, warning):
    assert entries(read(tmp_path, text)) == ["new n uw", "you y uw"]
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("a 0\nb 1\n", ":1: some phones look like numbers, first in 'a': 0 1;"),
        ("".join(f"w{n} a b {n}\n" for n in range(20)), ":1: some phones look like numbers"),
        ("a a\nread (verb) r iy d", ":2: some phones look like brackets or punctuation, first in"),
        (
            "a a\nb b\nc c\nd d\nnew york n y",
            ":5: some phones look like words, first in 'new': york",
        ),
        ("a ə\nbed bɛd\ncats kæts\ndog dɔɡ\neggs ɛɡz", ":3: some phones look like words"),
    ],
)
def test_implausible_phones_get_a_warning(tmp_path, caplog, text, warning):
    read(tmp_path, text)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a ax\nb b iy 0.5", ":2: 'b' has the number 0.5 among its phones"),
        ("a\tNaN\t0.1\t1\t1\tax b\nb\tb iy", ":1: 'a' has the number 0.1 among its phones"),
        ("a [A] ax\nb [B]\nc [C] s iy", ":2: 'b' has no phones"),
        ('("a" nil (ax))\n("b" nil (((b iy) 1)\n("c" nil (s iy))', ":2: a bracket of 'b' is not"),
        ('<?xml version="1.0"?>\n<lexicon>', ": is XML"),
        ('{"a": ["ax"]}', ": is JSON"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(UserError, match=f"^\\S*lexicon{message}"):
        read(tmp_path, text)
