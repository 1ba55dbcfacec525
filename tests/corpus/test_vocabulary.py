from dist_train.corpus.lexicon import make_lexicon
from dist_train.corpus.vocabulary import spelled_words


def lexicon_of(words):
    return make_lexicon({word: [("A",)] for word in words.split()}, "SIL", [])


def test_spelled_words_keeps_unknown_words_in_place_and_drops_silence():
    lexicon = lexicon_of("YES NO Polish polish")
    found = spelled_words('<s> Yes, "Zork!" -- POLISH no. </s>', lexicon)
    assert found == ("YES", "Zork", "Polish", "NO")
