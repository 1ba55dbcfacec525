"""Word-specific models: a whole-word HMM for each word, which verifies that word's hypotheses.

Ma, Tsao and Lee, "A study on detection based automatic speech recognition", section 5.2.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dist_train.common.arrays import Floats, members, offsets
from dist_train.common.errors import UserError
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.lexicon import Lexicon
from dist_train.graphs.graph import NoPathError, with_word_penalty
from dist_train.graphs.restrict import restrict
from dist_train.graphs.viterbi import best_path
from dist_train.models.acoustic import UtterancePass
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.scores import Scores
from dist_train.models.topology import monophones
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.word_detectors.detectors import BEAM, ENTRY_COST, best_score, word_states

ACOUSTIC_SCALE = 0.1  # from a log-likelihood ratio to log odds


def whole_word_recognizer(recognizer: Recognizer, words: Iterable[str]) -> Recognizer:
    """Give each word an HMM of its own: a copy of the states of its shortest pronunciation.

    The HMM then fits any frames in which the word can be detected.
    """
    known, model, words = recognizer.grammar.lexicon, recognizer.model, sorted(words)
    if not isinstance(model, GmmHmm):
        raise UserError(f"prune = 'word_models' needs Gaussians, and the model is a '{model.kind}'")
    ways = [*(min(known.pronunciations[word], key=len) for word in words), (known.silence,)]
    chains = [word_states(recognizer, way) for way in ways]
    states, filters = np.concatenate(chains), model.filters
    gaussians = members(model.first_gaussian, states)
    untied = GmmHmm(
        monophones(list(map(len, chains)), silence=len(words)),
        model.self_loops[states],
        offsets(np.diff(model.first_gaussian)[states]),
        model.weights[gaussians],
        model.means[gaussians],
        model.variances[gaussians],
        model.variance_floor,
        filters and filters._replace(of_state=filters.of_state[states]),
    )
    units = {word: f"word:{word}" for word in words}
    lexicon = Lexicon(
        {word: [(unit,)] for word, unit in units.items()},
        [*units.values(), known.silence],
        known.silence,
        [word for word in known.fillers if word in units],
    )
    grammar = replace(recognizer.grammar, lexicon=lexicon).uniform()
    return replace(recognizer, model=untied, grammar=grammar)


class WordVerifier:
    """Sets a hypothesis's own model against the best path through a free loop of all the models.

    `lexicon` numbers the hypotheses' words, and an utterance must be scored by `models`.
    """

    def __init__(self, models: Recognizer, lexicon: Lexicon) -> None:
        ids = models.grammar.lexicon.word_ids
        loop = models.grammar.loop(ids).graph(models.model.topology)
        self._alone = {lexicon.word_ids[w]: restrict(loop, np.array([ids[w]]))[0] for w in ids}
        self._loop = with_word_penalty(loop, ENTRY_COST)

    def log_odds(self, utterance: UtterancePass, spans: WordSpans) -> Floats:
        frames, visits, *_ = utterance.scores
        try:
            states = best_path(self._loop, utterance.scores, BEAM).states
        except NoPathError:  # too short for any word, so nothing was detected either
            return np.zeros(len(spans.word))
        relative = frames - frames[np.arange(len(frames)), states, None]
        ratios = [
            best_score(self._alone[word], Scores(relative[start:end], visits))
            for word, start, end in spans.rows()
        ]
        return ACOUSTIC_SCALE * np.array(ratios)
