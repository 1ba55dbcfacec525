"""The beam search: from emission scores to the phones of a lattice, in bounded memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.decoding import history
from dist_train.decoding.assembly import Phones
from dist_train.decoding.contexts import Hmms
from dist_train.decoding.lookahead import Futures, with_futures, without_futures
from dist_train.decoding.network import Network
from dist_train.decoding.tokens import EXIT, Pruning, advance, allocate
from dist_train.graphs.graph import NONE, NoPathError
from dist_train.graphs.lattice import LatticeSettings
from dist_train.models.gmm.mixtures import NO_MIXTURES, Mixtures
from dist_train.models.scores import Scores, ScoreStream
from dist_train.models.topology import ENDS_WORD

MAX_ACTIVE = 7000
STARTS_PER_TOKEN = 4  # the cap's allowance for a search that keeps start times apart
# The language model's look-ahead charges a word's last phone for the next word, which costs short
# words much of a narrow beam. Up to this many pronunciations, the search does without it.
SMALL_VOCABULARY = 1000
HISTORY = 2_000_000  # exits between prunings: 64 MB
MOST_PHONES = 300_000  # of a lattice, beside its best path, however long the audio is


class Found(NamedTuple):
    phones: Phones
    acoustic: Floats  # [phones] the unscaled score of each one's best sequence of states
    behind: Floats  # [phones] how far the best path through each is behind the best of all
    partial: bool  # no path ended its sentence in the last frame, so these only end a word

    def within(self, beam: float) -> "Found":
        """Keep only the phones on paths that are at most this far behind the best."""
        return self.only(np.flatnonzero(self.behind <= beam))

    def only(self, chosen: Ints) -> "Found":
        phones = Phones(*(column[chosen] for column in self.phones))
        return Found(phones, self.acoustic[chosen], self.behind[chosen], self.partial)


def search(
    network: Network,
    hmms: Hmms,
    scores: ScoreStream,
    settings: LatticeSettings,
    scale: float = 1.0,
    word_penalty: float = 0.0,
    forced: bool = False,
) -> Found:
    """Search the network. A path scores scale·scores + weights − word_penalty for each word.

    A `forced` alignment has too few paths for the acoustic look-ahead to pay.
    """
    every_start = settings.boundary_beam > 0
    cap = (settings.max_active or MAX_ACTIVE) * (STARTS_PER_TOKEN if every_start else 1)
    looks_ahead = len(network.word) > SMALL_VOCABULARY
    pruning = Pruning(float(settings.search_beam), cap, every_start, looks_ahead)
    run, scale, penalty = _Search(network, hmms, pruning), float(scale), float(word_penalty)
    used = np.arange(hmms.states.shape[1]) < hmms.length[:, None]
    weights = scale, scale * (scores.visits[hmms.states] * used).sum(axis=1), penalty
    for frames, pending, first, futures in _runs(hmms, scores, scale, forced):
        while (done := run.advance(frames, pending, first, futures, weights)) < len(futures):
            first, futures = first + done, futures[done:]
            run.forget(settings.beam)
    found = run.finish(settings, scale, penalty)
    return _near_best_starts(found, settings.boundary_beam) if every_start else found


def _runs(
    hmms: Hmms, scores: ScoreStream, scale: float, forced: bool
) -> Iterator[tuple[Floats, Mixtures, int, Futures]]:
    """Yield scores, what fills in the pending ones, a first row, and futures from that row on."""
    foresee = without_futures if forced else with_futures
    if isinstance(scores, Scores) and scores.pending and scores.rough is not None:
        first = 0
        for _, futures in foresee(hmms.loop, [scores.rough], scale):
            yield scores.frames, scores.pending, first, futures
            first += len(futures)
    else:
        for frames, futures in foresee(hmms.loop, scores.blocks(), scale):
            yield frames, NO_MIXTURES, 0, futures


class _Search:
    def __init__(self, network: Network, hmms: Hmms, pruning: Pruning) -> None:
        self._network, self._hmms, self._pruning = network, hmms, pruning
        self._live = allocate(network, hmms, pruning)
        self._progress = self._live.progress[0]
        self._exits = np.empty(HISTORY + pruning.max_active, EXIT)
        self._exits[0] = 0.0, NONE, NONE, hmms.silence, 0, 0  # the start

    def advance(
        self,
        frames: Floats,
        pending: Mixtures,
        first: int,
        futures: Futures,
        weights: tuple[float, Floats, float],
    ) -> int:
        """Consume frames until the history is full. `weights` are the scale, visits and penalty."""
        held = self._pruning, self._live, self._exits
        return advance(self._network, self._hmms, frames, pending, first, futures, *weights, *held)

    def forget(self, beam: float) -> None:
        """Drop the exits that no live path can bring within the lattice's beam."""
        progress, (token, state) = self._progress, self._live_states()
        exits, tokens = self._exits[: progress["exits"]], self._live.tokens[token]
        previous = self._live.paths["previous"]
        unfinished = np.column_stack((previous[token, state], tokens["arc"], tokens["hmm"]))
        fresh = np.arange(progress["first_fresh"], len(exits))
        behind = np.full(len(exits), math.inf)
        behind[fresh] = 0
        history.spread_behind(self._network, self._hmms, exits, unfinished, behind, float(beam))
        beam = history.narrowed(behind, beam, MOST_PHONES)
        place = history.compact(exits, behind, float(beam), np.append(unfinished[:, 0], fresh))
        previous[token, state] = place[unfinished[:, 0]]
        progress["exits"] = place.max() + 1
        progress["first_fresh"] = progress["exits"] - len(fresh)
        if 2 * progress["exits"] > HISTORY:  # the best paths alone, through hours of audio
            room = progress["exits"] + HISTORY + self._pruning.max_active
            self._exits.resize(room, refcheck=False)

    def finish(self, settings: LatticeSettings, scale: float, word_penalty: float) -> Found:
        network, hmms, progress = self._network, self._hmms, self._progress
        exits, first = self._exits[: progress["exits"]], progress["first_fresh"]
        totals = history.sentence_scores(network, hmms, exits[first:])
        behind = np.full(len(exits), math.inf)
        if partial := bool(totals.max(initial=-math.inf) == -math.inf):
            ends_word = (network.arcs["place"][exits["arc"][first:]] & ENDS_WORD) > 0
            totals = np.where(ends_word, exits["score"][first:], -math.inf)
        if totals.max(initial=-math.inf) == -math.inf:
            last = self._last_whole_word()
            behind[last] = 0
        else:
            last, behind[first:] = first + totals.argmax(), totals.max() - totals
        if last == 0:
            raise NoPathError(f"no path fits its {progress['time']} frames")
        if settings.beam > 0:
            nothing = np.zeros((0, 3), np.int64)
            history.spread_behind(network, hmms, exits, nothing, behind, float(settings.beam))
        most = int(min(settings.arcs_per_frame * progress["time"], MOST_PHONES))
        beam = float(history.narrowed(behind, settings.beam, most))
        kept = history.compact(exits, behind, beam, np.array([last])).max() + 1

        exits, own = exits[:kept], exits[1:kept]
        arcs, start = network.arcs[own["arc"]], exits["end"][own["previous"]]
        graph_score = arcs["weight"] - word_penalty * (arcs["pronunciation"] != NONE)
        acoustic = (own["score"] - history.entry_scores(network, exits) - graph_score) / scale
        phones = Phones(*(x.astype(np.int64) for x in (own["arc"], own["hmm"], start, own["end"])))
        # The best path is kept whatever the beam is, and may not have been measured.
        behind = np.where(behind[1:kept] < math.inf, behind[1:kept], 0.0)
        return Found(phones, acoustic, behind, partial)

    def _live_states(self) -> tuple[Ints, Ints]:
        count, hmms = self._progress["tokens"], self._hmms
        used = np.arange(hmms.states.shape[1]) < hmms.length[self._live.tokens["hmm"][:count], None]
        token, state = np.nonzero(used & (self._live.paths["score"][:count] > -math.inf))
        return token, state

    def _last_whole_word(self) -> int:
        """The exit at which the best live path last ended a word or a silence; else the start."""
        paths = self._live.paths[self._live_states()]
        last = paths["previous"][paths["score"].argmax()] if len(paths) else 0
        while last and not self._network.arcs["place"][self._exits["arc"][last]] & ENDS_WORD:
            last = self._exits["previous"][last]
        return int(last)


def _near_best_starts(found: Found, boundary_beam: float) -> Found:
    """Of the phones that differ only in their start, keep those this close to the best one."""
    arc, hmm, _, end = found.phones
    order = np.lexsort((found.behind, hmm, arc, end))
    is_best = np.diff(np.column_stack((arc, hmm, end))[order], axis=0, prepend=NONE).any(axis=1)
    best = found.behind[order[is_best]][np.cumsum(is_best) - 1]
    return found.only(np.sort(order[found.behind[order] <= best + boundary_beam]))
