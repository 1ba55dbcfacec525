"""Aligning a transcript that may lack some of the speech, or hold words that were not spoken.

The text competes with a background model: the mixture of all the acoustic model's states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats
from dist_train.decoding.alignment import ACOUSTIC_SCALE, BEAM
from dist_train.decoding.assembly import expand
from dist_train.decoding.contexts import tabulate_hmms
from dist_train.decoding.detours import DETOUR_COST, text_network
from dist_train.decoding.garbage import with_garbage_phone
from dist_train.decoding.grammar import Grammar
from dist_train.graphs.graph import NONE, NoPathError, used_states
from dist_train.graphs.phone_string import PhoneString, phone_string
from dist_train.graphs.viterbi import best_path
from dist_train.models.acoustic import AcousticModel, Scorer, in_blocks
from dist_train.models.scores import Reached, Scores, WhereSearched

# What a frame of an unknown word and of a detour scores below the background, unscaled. The
# first is more, or an unknown word would take in the speech that the text lacks beside it.
HANDICAPS = np.array([1.5, 1.0])
# A model that fits badly is very sure of its errors. So against a detour, and in a confidence, one
# frame counts for no more than this, unscaled.
WIDEST_RATIO = 10.0
DETOUR_BEAM = 100.0
FEW_WORDS, SHORTEST_WORD, LONGEST_WORD = 2, 15, 100  # the last two in frames
# All these are for a front end's frames, of which a network's frame stands for several.
FRAMES_AT_ONCE = 128  # the scores of all their states stay in the cache


class TolerantPath(NamedTuple):
    string: PhoneString  # its words are places in the text, and its two last phones are garbage
    log_ratios: Floats  # [frames] of the path's state to the background, unscaled, per subsampling


def quick_scores(scorer: Scorer, features: Features) -> Features:
    """Score every state, by the model's cheap estimates if it has any."""
    scores = scorer.score(features, WhereSearched()).scores
    return scores.frames if scores.rough is None else scores.rough


class TolerantAligner:
    def __init__(self, grammar: Grammar, model: AcousticModel) -> None:
        self._grammar, self._scorer = grammar, model.scorer(ACOUSTIC_SCALE)
        self._topology = with_garbage_phone(with_garbage_phone(model.topology))
        self._hmms, self.states = tabulate_hmms(self._topology), model.num_states
        self._subsampling = model.subsampling
        self._scale = ACOUSTIC_SCALE * model.subsampling  # from a log ratio to a frame's score

    def align(
        self, features: Features, words: Sequence[str], exact: bool = False
    ) -> TolerantPath | None:
        """Find the best path. An `exact` text has no detours, so the audio may be too short."""
        background = self._background(features)
        forced = self._search(features, words, background, detours=False)
        if exact or (forced and not _may_gain_by_detour(forced, self._scale)):
            return forced
        free = self._search(features, words, background, detours=True)
        return forced if forced and free and self._only_doubts(free, len(words)) else free

    def _only_doubts(self, free: TolerantPath, words: int) -> bool:
        """Tell whether a path drops at most a word or two, which may well be spoken, but badly."""
        dropped = words - np.count_nonzero(free.string.word != NONE)
        speech = self._subsampling * np.count_nonzero(free.string.states == self.states + 1)
        is_spoken = speech >= SHORTEST_WORD or dropped in (0, words)
        return bool(dropped <= FEW_WORDS and is_spoken and speech <= dropped * LONGEST_WORD)

    def _background(self, features: Features) -> Floats:
        """Compute log mean_s p(x_t | s) for each frame, at the acoustic scale."""
        background = []
        for block, own in in_blocks(features, FRAMES_AT_ONCE, self._scorer.context):
            scores = quick_scores(self._scorer, block)[own]
            best = scores.max(axis=1)
            # The floor keeps denormal numbers away, which are slow.
            shares = np.exp(np.maximum((scores - best[:, None]) / self._scale, -50))
            background.append(best + self._scale * np.log(shares.mean(axis=1)))
        return np.concatenate(background, dtype=np.float64)

    def _search(
        self, features: Features, words: Sequence[str], background: Floats, detours: bool
    ) -> TolerantPath | None:
        try:
            graph = expand(text_network(words, self._grammar, detours), self._hmms, self._topology)
            states = np.union1d(used_states(graph), self._topology.states[:1])
            states = states[states < self.states]
            own = self._scorer.score(features, states if detours else Reached(states)).scores
            if detours:
                floor = background[:, None] - self._scale * WIDEST_RATIO
                floored = np.maximum(own.frames[:, own.columns(states)], floor)
                own = Scores(floored, own.visits, states=states)
            scores = self._with_garbage(own, background)
            path = best_path(graph, scores, DETOUR_BEAM if detours else BEAM)
        except NoPathError:
            return None
        along = scores.frames[np.arange(len(background)), scores.columns(path.states)]
        return TolerantPath(phone_string(graph, path), (along - background) / self._scale)

    def _with_garbage(self, scores: Scores, background: Floats) -> Scores:
        garbage = background[:, None] - self._scale * HANDICAPS
        states = np.arange(self.states) if scores.states is None else scores.states
        return scores._replace(
            frames=np.hstack((scores.frames, garbage)),
            visits=np.append(scores.visits, np.zeros(len(HANDICAPS))),
            states=np.append(states, self.states + np.arange(len(HANDICAPS))),
        )


def _may_gain_by_detour(forced: TolerantPath, scale: float) -> bool:
    """Tell whether garbage beats the forced path, in some stretch, by half of a detour's cost.

    The other half allows for the neighbouring words, which fit better once they have room.
    """
    behind = np.minimum(-forced.log_ratios, WIDEST_RATIO) - HANDICAPS[-1]
    gains = np.cumsum(np.append(0, scale * behind))
    return bool((gains - np.minimum.accumulate(gains)).max() > DETOUR_COST / 2)
