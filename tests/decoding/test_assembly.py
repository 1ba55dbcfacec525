import numpy as np
import pytest

from dist_train.corpus.estimation import estimate_bigram, estimate_trigram, estimate_unigram
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NONE
from dist_train.graphs.phone_string import phone_string
from dist_train.graphs.viterbi import best_path
from dist_train.models.topology import hmms_of
from tests.builders import random_model, random_tying
from tests.decoding.systems import LEXICON, PLAIN, TEXT
from tests.exact.building import build_graph
from tests.oracles import hmms_in_context, plain_scores


def walks(graph, most_phones):
    """The (HMM, word) of each phone, and the weight, of every short path."""
    leaving = [[] for _ in graph.first_arc[1:]]
    for source, *arc in zip(*(column.tolist() for column in graph[:5]), strict=True):
        leaving[source].append(arc)

    def extend(node, labels, total):
        if node == len(leaving) - 1:
            yield labels, total
        for target, hmm, word, weight in leaving[node]:
            longer = labels if (hmm, word) == (NONE, NONE) else [*labels, (hmm, word)]
            if len(longer) <= most_phones:
                yield from extend(target, longer, total + weight)

    return list(extend(0, [], 0.0))


@pytest.mark.parametrize("word_places", [False, True])
@pytest.mark.parametrize("silence", [0, 0.3])
@pytest.mark.parametrize("estimate", [estimate_unigram, estimate_bigram, estimate_trigram])
@pytest.mark.parametrize("states", [9, 40])
def test_the_same_paths_with_the_hmms_of_their_contexts(states, estimate, silence, word_places):
    tied, language_model = random_tying(PLAIN, states, word_places), estimate(TEXT, LEXICON.words)
    expected = []
    for labels, weight in walks(build_graph(language_model, LEXICON, PLAIN, silence), 4):
        phones, words = [phone for phone, _ in labels], [word for _, word in labels]
        hmms = hmms_in_context(tied, phones, [word != NONE for word in words])
        expected.append((list(zip(hmms, words, strict=True)), weight))
    found = sorted(walks(Grammar(LEXICON, language_model, silence).graph(tied), 4))
    expected.sort()
    assert len(found) > 40
    assert [labels for labels, _ in found] == [labels for labels, _ in expected]
    np.testing.assert_allclose([w for _, w in found], [w for _, w in expected])


@pytest.mark.parametrize("seed", range(5))
def test_a_phone_string_has_the_contexts_of_its_path(seed):
    tied, random = random_tying(PLAIN, 40), np.random.default_rng(seed)
    words = random.permutation(4)
    graph = Space(Grammar(LEXICON, estimate_bigram(TEXT, LEXICON.words), 0.5), tied).numerator(
        words
    )
    path = best_path(graph, plain_scores(random_model(tied), random.normal(size=(40, 2))))
    string, spoken = phone_string(graph, path), path.spans.end > path.spans.start
    assert hmms_of(tied, string.contexts).tolist() == graph.hmm[path.spans.arc[spoken]].tolist()
    assert string.word[string.word != NONE].tolist() == words.tolist()
    assert string.boundaries.tolist() == [*path.spans.start[spoken], 40]
