# ruff: noqa: RUF001
import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.transcripts import write_trn
from dist_train.inference.scoring import score_files

CLEAN = "YES GO (u1)\nNO (u2)\n"


def scored(tmp_path, reference, hypothesis):
    (tmp_path / "ref").write_text(reference)
    (tmp_path / "hyp").write_text(hypothesis)
    counts = score_files(tmp_path / "ref", tmp_path / "hyp")
    return counts.errors, counts.words


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("<s> YES !SIL GO </s> (u1)\nNO (u2)\n", False),
        ("YES GO (u1 -4512)\nNO (u2 -771)\n", False),
        ("YES(2) GO (u1)\nNO (u2)\n", False),
        ("u1 YES GO(2)\nu2 NO(3)\n", False),
        (";; made by (me)\n" + CLEAN, False),
        (";; CTM\nu1 1 0.5 0.2 GO 0.9\nu1 1 0.1 0.3 YES 1.0\nu2 A 0 1 NO\n", False),
        ("YES ++NOISE++ GO <unk> (u1)\n[noise] NO (u2)\n", True),
        ("u1 “Yes”—go.\nu2 'No!'\n", True),
        ("u1 yes-go\nu2 no\n", True),
    ],
)
def test_each_form_is_scored_as_a_job_would(tmp_path, caplog, text, warns):
    assert scored(tmp_path, text, CLEAN) == scored(tmp_path, CLEAN, text) == (0, 3)
    assert scored(tmp_path, text, CLEAN.replace("GO", "SO")) == (1, 3)
    assert bool(caplog.text) is warns


@pytest.mark.parametrize(
    ("reference", "hypothesis", "expected"),
    [
        ("{ YES / YEAH } (UH) GO", "yeah go", (0, 2)),
        ("{ YES / YEAH } (UH) GO", "yes uh go", (0, 3)),
        ("{ YES / YEAH } (UH) GO", "no go", (1, 2)),
        ("{ I AM / I'M } { UM / @ } IN", "I’m in", (0, 2)),
        ("Go. [um] go", "go, [um] go.", (0, 2)),
        ("a: a ax-h {", "a a: ax-h {", (2, 4)),
        ("Maße Straße", "masse STRASSE", (1, 2)),
        ("KIR İyi", "kır iyi", (0, 2)),
    ],
)
def test_errors_are_counted(tmp_path, reference, hypothesis, expected):
    assert scored(tmp_path, f"{reference} (u1)", f"{hypothesis} (u1)") == expected


def test_ctm_has_no_line_for_silence_and_no_space_in_an_id(tmp_path, caplog):
    assert scored(tmp_path, "YES (take 1)\nNO (u2)", "take_1 1 0.0 0.5 YES") == (1, 2)
    assert "has no words for 1 of the utterances, such as 'u2'" in caplog.text


def test_ids_that_look_like_words_get_a_warning(tmp_path, caplog):
    assert scored(tmp_path, "yes go on\nno way\n", "yes go\nno way\n") == (1, 3)
    assert "first word, such as 'yes', is taken for its id" in caplog.text


@pytest.mark.parametrize(
    ("reference", "hypothesis", "message"),
    [
        ("the cat\nthe dog\na cow", "the cat\nthe dog\nno cow", "if the lines have no ids"),
        ("the cat\nthe dog", CLEAN, "shares no id with .*'u1' against 'the'"),
        ("u1 1 ann 0.0 1.5 <o,f0> YES GO", CLEAN, "ref: is NIST's STM"),
        ('#!MLF!#\n"*/u1.lab"\nYES\n.', CLEAN, "ref: is HTK's MLF"),
        (CLEAN, '{"id": "u1", "text": "YES"}', "hyp: is JSON"),
    ],
)
def test_other_files_get_one_message(tmp_path, reference, hypothesis, message):
    with pytest.raises(UserError, match=message) as raised:
        scored(tmp_path, reference, hypothesis)
    assert len(raised.value.args) == 1


def test_what_a_run_wrote_is_scored_as_it_is(tmp_path, caplog):
    ref, hyp = tmp_path / "test.ref.trn", tmp_path / "test.hyp.trn"
    write_trn(ref, {"29) first": ["(six)", "<eps>", "a,b", "s"], "sad :( 3": [";;", "[x]"]})
    write_trn(hyp, {"29) first": ["a,b", "S"], "sad :( 3": [";;", "[x]"]})
    (tmp_path / "test.utt2spk").touch()
    counts = score_files(ref, hyp)
    assert (counts.words, counts.deletions, counts.substitutions) == (6, 2, 1)
    assert not caplog.text
