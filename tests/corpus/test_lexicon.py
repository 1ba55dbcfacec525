import pytest

from dist_train.corpus.lexicon import make_lexicon, phone_lexicon


@pytest.mark.parametrize(
    ("ways", "expected"),
    [([("b",)], True), ([("a",)], False), ([("b", "b")], False), ([("b",), ("a",)], False)],
)
def test_a_lexicon_spells_phones_if_each_word_is_its_own_phone(ways, expected):
    words = {"a": [("a",)], "b": ways, "<unk>": [("spn",)]}
    assert make_lexicon(words, "sil", ["<unk>"]).spells_phones is expected


def test_the_phone_lexicon_keeps_the_phones_and_makes_fillers_of_noises():
    words = {"AB": [("a", "b"), ("c", "sil")], "[um]": [("a", "hum")]}
    lexicon = make_lexicon(words, "sil", ["[um]"])
    phones = phone_lexicon(lexicon)
    assert phones.pronunciations == {phone: [(phone,)] for phone in ("a", "b", "c", "hum")}
    assert (phones.phones, phones.silence, phones.fillers) == (lexicon.phones, "sil", ["hum"])
    assert phones.spells_phones
