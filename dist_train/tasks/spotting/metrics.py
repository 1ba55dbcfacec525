"""A spotter's measures: recall, false alarms, figure of merit and term-weighted value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Ints

HOUR = 3600.0
MERIT_RANGE = 10.0  # false alarms per keyword per hour


class Trials(NamedTuple):
    """All that a spotter detected in a set, at any threshold, and what there was to detect."""

    # One item for each detection.
    utterance: Ints
    keyword: Ints
    score: Floats
    hit: NDArray[np.bool_]
    # One row for each utterance.
    occurrences: Ints  # [utterances, keywords]
    seconds: Floats

    @property
    def keyword_hours(self) -> float:
        return self.occurrences.shape[1] * float(self.seconds.sum()) / HOUR

    def only(self, chosen: NDArray[np.bool_]) -> "Trials":
        columns = ("utterance", "keyword", "score", "hit")
        return self._replace(**{name: getattr(self, name)[chosen] for name in columns})

    def in_order(self, order: Ints) -> "Trials":
        moved = self._replace(utterance=np.argsort(order)[self.utterance])
        return moved._replace(occurrences=self.occurrences[order], seconds=self.seconds[order])

    def of_keyword(self, index: int) -> "Trials":
        own = self.only(self.keyword == index)
        return own._replace(keyword=0 * own.keyword, occurrences=self.occurrences[:, [index]])


def joined(parts: Sequence[Trials]) -> Trials:
    first = np.cumsum([0, *(len(part.seconds) for part in parts)])
    shifted = [p._replace(utterance=p.utterance + n) for p, n in zip(parts, first, strict=False)]
    return Trials(*(np.concatenate(column) for column in zip(*shifted, strict=True)))


def hits_by_false_alarms(trials: Trials) -> Ints:
    """Item n is the most hits that a threshold gives with at most n false alarms."""
    alarms, hits = np.sort(trials.score[~trials.hit])[::-1], np.sort(trials.score[trials.hit])
    return len(hits) - np.searchsorted(hits, np.append(alarms, -np.inf), side="right")


def threshold_for_rate(trials: Trials, rate: float) -> float:
    """The lowest threshold that gives at most `rate` false alarms per keyword per hour."""
    alarms, allowed = np.sort(trials.score[~trials.hit])[::-1], int(rate * trials.keyword_hours)
    return float(alarms[allowed] if allowed < len(alarms) else trials.score.min(initial=0) - 1)


def threshold_for_value(trials: Trials, beta: float) -> float:
    """The one threshold for all keywords that gives the highest term-weighted value."""
    said = trials.occurrences.sum(axis=0)[trials.keyword]
    hits = trials.hit.astype(np.float64)
    values = _term_values(hits, 1 - hits, said, trials.seconds.sum(), beta)
    scores, place = np.unique(trials.score, return_inverse=True)
    candidates = np.append(scores.min(initial=0) - 1, scores)
    lost = np.cumsum(np.bincount(place + 1, values, len(candidates)))
    return float(candidates[np.argmin(lost)])


def false_alarms_at(trials: Trials, hits: int) -> Floats:
    """Count each utterance's false alarms at the highest threshold that keeps this many hits."""
    lowest = np.sort(np.append(trials.score[trials.hit], np.inf))[::-1][hits]
    alarms = trials.utterance[~trials.hit & (trials.score >= lowest)]
    return np.bincount(alarms, minlength=len(trials.seconds)).astype(np.float64)


def figure_of_merit(trials: Trials) -> float:
    """Recall in percent, averaged over 0 to 10 false alarms an hour, keyword by keyword.

    Rohlicek, Russell, Roukos and Gish, "Continuous hidden Markov modeling for
    speaker-independent word spotting".
    """
    most, found = MERIT_RANGE * trials.seconds.sum() / HOUR, 0.0
    for index in range(trials.occurrences.shape[1]):
        hits = hits_by_false_alarms(trials.of_keyword(index))
        edges = np.append(np.minimum(np.arange(len(hits)), most), most)
        found += hits @ np.diff(edges) / most
    return 100 * float(found) / max(int(trials.occurrences.sum()), 1)


def term_counts(accepted: Trials) -> Floats:
    """Count [utterances, 4, keywords]: hits, false alarms, occurrences and seconds of audio."""
    counts = np.zeros((len(accepted.seconds), 4, accepted.occurrences.shape[1]))
    np.add.at(counts, (accepted.utterance, np.where(accepted.hit, 0, 1), accepted.keyword), 1)
    counts[:, 2], counts[:, 3] = accepted.occurrences, accepted.seconds[:, None]
    return counts


def term_weighted_value(totals: Floats, beta: float) -> Floats:
    """The term-weighted value in percent, from [..., 4, keywords] sums of `term_counts`.

    TWV = 1 − mean(P_miss + β·P_false) over the keywords that occur, with one trial a second.
    Fiscus, Ajot, Garofolo and Doddington, "Results of the 2006 spoken term detection evaluation".
    """
    hits, alarms, occurrences, seconds = np.moveaxis(totals, -2, 0)
    values = _term_values(hits, alarms, occurrences, seconds, beta)
    return 100 * np.sum(values, axis=-1) / np.maximum((occurrences > 0).sum(axis=-1), 1)


def _term_values(
    hits: Floats, alarms: Floats, occurrences: Floats, seconds: Floats | float, beta: float
) -> Floats:
    """What hits and false alarms are worth to their keyword: nothing, if it does not occur."""
    occurs, others = occurrences > 0, np.maximum(seconds - occurrences, 1)
    return occurs * (hits / np.where(occurs, occurrences, 1) - beta * alarms / others)


def spotting_metrics(trials: Trials, threshold: float) -> dict[str, float]:
    accepted, occurrences = trials.only(trials.score > threshold), int(trials.occurrences.sum())
    hits, alarms = int(accepted.hit.sum()), int((~accepted.hit).sum())
    return {
        "recall": 100 * hits / max(occurrences, 1),
        "fa_per_kw_hour": alarms / trials.keyword_hours,
        "fom": figure_of_merit(trials),
        "hits": hits,
        "false_alarms": alarms,
        "occurrences": occurrences,
    }
