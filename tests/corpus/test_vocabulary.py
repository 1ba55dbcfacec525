# ruff: noqa: RUF001
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common.errors import UserError
from dist_train.corpus.lexicon import make_lexicon
from dist_train.corpus.vocabulary import (
    USUAL_SILENCES,
    letter_lexicon,
    read_language_model,
    spelled_words,
    words_for_model,
)

ENGLISH = "YES NO GO DON'T TWENTY ONE TWO 'EM EM DOGS' DOGS U.S. X-RAY FINE NOISE [COUGH] 5 3"


def lexicon_of(words):
    return make_lexicon({word: [("A",)] for word in words.split()}, "SIL", [])


@pytest.mark.parametrize(
    ("words", "text", "expected"),
    [
        (ENGLISH, "Don’t go. ‘Yes’ 'Yes,' 'no' (yes) *yes* _no_", "DON'T GO YES YES NO YES YES NO"),
        (ENGLISH, "twenty-one yes—no yes...no one/two", "TWENTY ONE YES NO YES NO ONE TWO"),
        (ENGLISH, "yes\u00a0no\u3000go \u200eyes\u200b twen\u00adty", "YES NO GO YES TWENTY"),
        (ENGLISH, "’em, ‘dogs’ dogs’. (U.S.), x‑ray--go", "'EM DOGS DOGS' U.S. X-RAY GO"),
        (ENGLISH, "ＹＥＳ！ ﬁne « no » - [cough], yes[cough]", "YES FINE NO [COUGH] YES [COUGH]"),
        ("don’t", "DON'T Donʼt", "don’t don’t"),
        ("l' homme", "L’homme", "l' homme"),
        ("你好 世界", "「你好」，世界。《你好》、世界！", "你好 世界 你好 世界"),
        ("نعم لا", "\u202bنعـم،\u200f لا؟ ﻻ؛", "نعم لا لا"),
        ("می\u200cروم کتابها", "می\u200cروم. کتاب\u200cها", "می\u200cروم کتابها"),
        ("नमस्ते है", "नमस्ते, है। है॥", "नमस्ते है है"),
        ("ไป มา", "ไป\u200bมา", "ไป มา"),
        ("maße masse straße", "Maße Masse STRASSE", "maße masse straße"),
        ("STRASSE", "Straße", "STRASSE"),
        ("kır kir istanbul ışık", "KIR KİR İstanbul Işık", "kır kir istanbul ışık"),
        ("KIR KİR", "kır kir", "KIR KİR"),
        ("οδος", "ΟΔΟΣ Οδοσ", "οδος οδος"),
    ],
)
def test_printed_text_is_spelled_as_the_lexicon_does(words, text, expected):
    assert words_for_model(text, "text", lexicon_of(words)) == tuple(expected.split())


@pytest.mark.parametrize(
    ("words", "word"),
    [
        *((ENGLISH, word) for word in ("[noise]", "{noise}", "5%", "-5", "3.5", "&", "go-kart")),
        *(("masse", "Maße"), ("maße", "Masse"), ("sik", "sık"), ("th", "tʰ")),
    ],
)
def test_a_word_is_not_taken_for_another(words, word):
    with pytest.raises(UserError) as raised:
        words_for_model(f"“{word}”", "text", lexicon_of(words))
    assert raised.value.args == (f"text: '{word}' is not in the model's lexicon",)


def test_spelled_words_keeps_unknown_words_in_place_and_drops_silence():
    lexicon = lexicon_of("YES NO Polish polish")
    found = spelled_words('<s> Yes, "Zork!" -- POLISH no. </s>', lexicon)
    assert found == ("YES", "Zork", "Polish", "NO")


def by_letters(text):
    spoken, noises = letter_lexicon([text.split()], USUAL_SILENCES)
    lexicon = make_lexicon(spoken | noises, "SIL", list(noises))
    words = words_for_model(text, "text", lexicon)
    return " ".join(words), " ".join("".join(lexicon.pronunciations[w][0]) for w in words)


@pytest.mark.parametrize(
    ("text", "words", "letters"),
    [
        ("‘Don’t go’ don't (go) go—go", "Don't go Don't go go go", "dont go dont go go go"),
        ("<s> twenty-one 'em [um], <sil>.", "twenty one 'em [um]", "twenty one em <noise>"),
        ("Maße Masse Masse", "Maße Masse Masse", "maße masse masse"),
        ("İyi Işık kır kır KIR kir", "İyi Işık kır kır kır kir", "iyi ışık kır kır kır kir"),
        ("οδος οδος ΟΔΟΣ", "οδος οδος οδος", "οδος οδος οδος"),
        ("你好，世界。 हिंदी। \u200fلا؟", "你好 世界 हिंदी لا", "你好 世界 हिंदी لا"),
        ("می\u200cروم അവന്\u200d", "می\u200cروم അവന്\u200d", "میروم അവന്"),
    ],
)
def test_printed_text_is_spelled_by_its_letters(text, words, letters):
    assert by_letters(text) == (words, letters)


PRINTED = [*"aAsSßıIiİσςΣ5'’-.,()[]<>{}+_/—… \u200b\u200c\u200e\u0301ﬁ（", "(2)", "<s>", " "]


@given(st.lists(st.sampled_from(PRINTED), max_size=30).map("".join))
def test_by_letters_no_word_is_unknown(text):
    spoken, noises = letter_lexicon([text.split()], USUAL_SILENCES)
    lexicon = make_lexicon(spoken | noises, "SIL", [])
    assert set(words_for_model(text, "text", lexicon)) <= set(lexicon.words)


def test_a_language_model_is_respelled_only_where_that_is_clear(tmp_path):
    def read(*words):
        unigrams = "".join(f"-1 {word}\n" for word in ("</s>", *words))
        header = f"\\data\\\nngram 1={len(words) + 1}\n\\1-grams:\n"
        (tmp_path / "lm").write_text(f"{header}{unigrams}\\end\\\n")
        return read_language_model(tmp_path / "lm", lexicon_of("DON'T YES masse")).vocabulary

    assert read("don't", "don’t", "yes", "Maße") == {"DON'T", "don’t", "YES", "Maße"}
    with pytest.raises(UserError, match=r"'Yes' and 'yes' may both mean 'YES'; .*one letter case"):
        read("Yes", "yes")
