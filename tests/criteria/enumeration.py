"""Each criterion's objective, written plainly over a list of all paths."""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

import kaldialign
import numpy as np

from dist_train.graphs.graph import NONE
from dist_train.models.scores import Posteriors
from tests.builders import graph_of
from tests.oracles import every_path, hmms_in_context

TINY = 1e-20


class Phone(NamedTuple):
    phone: int
    start: int
    end: int
    ends_word: bool


class Enumeration:
    def __init__(self, graph, words, scores):
        self.graph, self.words, self.scores = graph, words, scores
        self.silence = graph.topology.silence
        self.paths = every_path(graph, scores)
        self.correct = [path for path in self.paths if path.words == tuple(words)]
        self.truth = max(self.correct)

    def phones(self, path):
        graph = self.graph
        return [
            Phone(graph.topology.phone[graph.hmm[arc]], start, end, graph.word[arc] != NONE)
            for arc, start, end in path.spans
            if end > start
        ]

    def total(self, paths, factors=1.0):
        """Σ factor·probability, once for each score, with TINY·i added to that score.

        The imaginary parts of any formula in such totals are then TINY times its gradient.
        """
        frames, states = self.scores.frames.shape
        uses = np.zeros((len(paths), frames + 1, states))
        for use, path in zip(uses, paths, strict=True):
            use[np.arange(frames), path.states] = 1
            use[frames] = np.bincount(path.visited, minlength=states)
        terms = factors * np.exp([path.score for path in paths])
        return np.tensordot(terms, 1 + 1j * TINY * uses, axes=1)

    def value_and_gradient(self, objective):
        objective = objective + self.total([])  # a constant has no imaginary parts yet
        slopes = objective.imag / TINY
        return objective.real[0, 0], Posteriors(slopes[:-1], slopes[-1])


def ml(criterion, case):
    return np.log(case.total([case.truth] if criterion.alignment == "viterbi" else case.correct))


def mmi(criterion, case):
    return np.log(case.total(case.correct) / case.total(case.paths))


def bmmi(criterion, case):
    errors = [
        sum(said not in (true, case.silence) for said, true in phones_by_frame(case, path))
        for path in case.paths
    ]
    boosts = np.exp(criterion.boost * np.array(errors))
    return np.log(case.total(case.correct) / case.total(case.paths, boosts))


def phones_by_frame(case, path):
    said, true = (
        [each.phone for each in case.phones(one) for _ in range(each.start, each.end)]
        for one in (path, case.truth)
    )
    return zip(said, true, strict=True)


def right_phone_frames(case, path):
    return sum(said == true for said, true in phones_by_frame(case, path))


def right_state_frames(case, path):
    return np.equal(path.states, case.truth.states).sum()


def phone_accuracy(case, path):
    """Povey's: each phone scores by the true phone that suits it best. Silence is no phone."""

    def against(said, true):
        overlap = max(0, min(said.end, true.end) - max(said.start, true.start))
        e = overlap / (true.end - true.start)
        return -1 + 2 * e if said.phone == true.phone else -1 + e

    spoken, truth = (
        [each for each in case.phones(one) if each.phone != case.silence]
        for one in (path, case.truth)
    )
    return sum(max((against(said, true) for true in truth), default=-1) for said in spoken)


def expected(gain):
    def objective(criterion, case):
        gains = np.array([gain(case, path) for path in case.paths])
        return case.total(case.paths, gains) / case.total(case.paths)

    return objective


def smoothed_error(criterion, right, competitors, eta=1.0):
    """From the likelihoods of the right string and of its rivals."""
    odds = sum((competitor / right) ** eta for competitor in competitors) / len(competitors)
    if not odds.any():
        return 0.0
    d = np.log(odds) / eta
    return 1 / (1 + np.exp(-criterion.slope * d - criterion.offset))


def mce_lattice(criterion, case):
    wrong = [path for path in case.paths if path.words != case.truth.words]
    return -smoothed_error(criterion, case.total(case.correct), [case.total(wrong)])


def mce_string(criterion, case):
    sentences = defaultdict(list)  # in the order of their best paths
    for path in sorted(case.paths, reverse=True):
        sentences[path.words].append(path)
    right = case.total(sentences.pop(case.truth.words))
    competitors = [case.total(paths) for paths in list(sentences.values())[: criterion.competitors]]
    return -smoothed_error(criterion, right, competitors, criterion.eta)


def pmce(criterion, case):
    truth, topology = case.phones(case.truth), case.graph.topology
    phones, loss = [each.phone for each in truth], 0.0

    def likelihood(string):
        hmms = hmms_in_context(topology, string, [each.ends_word for each in truth])
        chain = graph_of([(i, i + 1, hmm, NONE, 0) for i, hmm in enumerate(hmms)], topology)
        paths = [path for path in every_path(chain, case.scores) if within_slack(path)]
        prior = bigram_probability(string, phones, topology)
        return case.total(paths) * prior**criterion.bigram_weight

    def within_slack(path):
        pairs = zip(path.spans, truth, strict=True)
        return all(abs(end - true.end) <= criterion.slack for (_, _, end), true in pairs)

    for i, true in enumerate(truth):
        if true.phone != case.silence:
            handicap = np.exp(criterion.margin * (true.end - true.start))
            competitors = [
                handicap * likelihood([*phones[:i], competitor, *phones[i + 1 :]])
                for competitor in likeliest_competitors(case, true)[: criterion.competitors]
            ]
            loss += smoothed_error(criterion, likelihood(phones), competitors, criterion.eta)
    return -loss


def pmce_substrings(criterion, case):
    graph = case.graph
    right = {tuple(span) for path in case.correct for span in path.spans}
    nodes = {(graph.target[arc], end) for arc, _, end in right}
    true_hmms = {(graph.hmm[arc], start, end) for arc, start, end in right}

    def detours(path):
        ends = (span for span in path.spans if tuple(span) not in right)
        return sum((graph.target[arc], end) in nodes for arc, _, end in ends)

    def errors(path, true):
        spans = [(graph.hmm[arc], start, end) for arc, start, end in path.spans if end > start]
        return sum(
            max(0, min(end, true.end) - max(start, true.start))
            / min(end - start, true.end - true.start)
            for hmm, start, end in set(spans) - true_hmms
            if graph.topology.phone[hmm] != true.phone
        )

    strings = [path for path in case.paths if detours(path) == 1]
    assert 0 < len(strings) < len(case.paths) - len(case.correct)
    wrong = (
        case.total(strings, np.array([errors(path, true) for path in strings]))
        for true in case.phones(case.truth)
    )
    return -sum(smoothed_error(criterion, case.total(case.correct), [each]) for each in wrong)


def bigram_probability(string, seen, topology):
    """Under the add-one bigram of the string `seen`. Both have silence around them."""
    silence, kinds = topology.silence, len(set(topology.phone))
    pairs, histories = Counter(pairwise([silence, *seen, silence])), Counter([silence, *seen])
    steps = pairwise([silence, *string, silence])
    return np.prod([(pairs[a, b] + 1) / (histories[a] + kinds) for a, b in steps])


def likeliest_competitors(case, true):
    """By their mass at the same time, which is when each covers the other's middle frame."""

    def covers(one, other):
        return one.start <= (other.start + other.end) // 2 < one.end

    mass = Counter()
    for path in case.paths:
        for said in case.phones(path):
            mass[said.phone] += np.exp(path.score) * (covers(said, true) and covers(true, said))
    return [phone for phone, _ in mass.most_common() if phone not in (true.phone, case.silence)]


def listed(criterion, case):
    """The best path of the transcript, and then of the others among the N best sentences."""
    best = {path.words: path for path in sorted(case.paths)}
    top = sorted(best.values(), reverse=True)[: criterion.competitors]
    return [case.truth, *(path for path in top if path.words != case.truth.words)]


def detections(criterion, case, path):
    """Hits, misses, insertions, and other labels that are taken for the class."""
    labels, members, _ = criterion.target
    said, heard = ([labels[word] for word in each.words] for each in (case.truth, path))
    links = kaldialign.align(said, heard, "*", sclite_mode=True)
    kinds = Counter((a == "*" or a in members, a == "*", b in members) for a, b in links)
    keys = (True, False, True), (True, False, False), (True, True, True), (False, False, True)
    return np.array([kinds[key] for key in keys])


def detection_score(metric, hits, misses, insertions, confusions):
    if metric.name == "accuracy":
        return (hits - insertions) / (hits + misses) if np.any(hits + misses) else 1 - insertions
    if not np.any(hits):
        return 0 if np.any(misses + insertions + confusions) else 1
    precision, recall = hits / (hits + insertions + confusions), hits / (hits + misses)
    weight = getattr(metric, "beta", 1) ** 2
    return (1 + weight) * precision * recall / (weight * precision + recall)


def mde(criterion, case):
    paths, metric = listed(criterion, case), criterion.target.metric
    scores = [detection_score(metric, *detections(criterion, case, path)) for path in paths]
    return case.total(paths, np.array(scores)) / case.total(paths)


def pooled_mde(criterion, cases, by):
    """Its gradient is by the scores of the case `by`."""
    sums = 0
    for case in cases:
        paths = listed(criterion, case)
        counts = np.array([detections(criterion, case, path) for path in paths])
        means = np.array([case.total(paths, each) / case.total(paths) for each in counts.T])
        sums = sums + (means if case is by else means.real)
    return detection_score(criterion.target.metric, *sums)


def mce_detector(criterion, case):
    truth, *others = listed(criterion, case)
    competitors = [
        case.total([path]) for path in others if detections(criterion, case, path)[1:].any()
    ]
    return (
        -smoothed_error(criterion, case.total([truth]), competitors, criterion.eta)
        if competitors
        else 0
    )


OBJECTIVES = {
    "ml": ml,
    "mmi": mmi,
    "bmmi": bmmi,
    "mpe": expected(phone_accuracy),
    "mpfe": expected(right_phone_frames),
    "smbr": expected(right_state_frames),
    "mce_string": mce_string,
    "mce_lattice": mce_lattice,
    "pmce": pmce,
    "pmce_substrings": pmce_substrings,
    "mde": mde,
    "mce_detector": mce_detector,
}
