"""Recognizing the manner or the place of articulation, with one HMM for each class of phones."""

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.phone_classes import classes_by
from dist_train.graphs.graph import NONE, NoPathError, make_graph
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores
from dist_train.models.topology import Topology, monophones, state_links, state_phones

ENTRY_COST = 5.0  # keeps the sequence from flickering
TINY = 1e-300


def attribute_classes(attribute: str, lexicon: Lexicon) -> list[tuple[str, ...]]:
    """List the lexicon's phones of each "manner" or each "place", and then silence."""
    classes = [phones for phones in classes_by(attribute, lexicon.phones).values() if phones]
    if len(classes) < 2:
        raise UserError(
            f"pruning by the {attribute} of articulation needs the ARPAbet's phones; "
            f"the lexicon has: {' '.join(lexicon.phones[:10])}"
        )
    return [*classes, (lexicon.silence,)]


class AttributeDecoder:
    """A loop of an attribute's classes. A class's nth state mixes its phones' nth ones evenly."""

    def __init__(self, attribute: str, lexicon: Lexicon, topology: Topology) -> None:
        phones, links, columns, sizes = state_phones(topology), state_links(topology), [], []
        for members in attribute_classes(attribute, lexicon):
            own = np.isin(phones, [lexicon.phone_ids[phone] for phone in members])
            sizes.append(links[own].max() + 1)
            columns += [own & (links == link) for link in range(sizes[-1])]
        self._mixing = np.transpose(columns) / np.sum(columns, axis=1)
        count, hmms = len(sizes), monophones(sizes, len(sizes) - 1)
        self._of_state = np.eye(count)[state_phones(hmms)]
        # Each class loops at the first node, and one empty arc leads to the last.
        is_last = np.arange(count + 1) == count
        hmm, none = np.append(np.arange(count), NONE), np.full(count + 1, NONE)
        weight = np.where(is_last, 0, -ENTRY_COST)
        self._loop = make_graph(0 * hmm, is_last.astype(np.int64), hmm, none, weight, hmms)

    def track(self, scores: Scores) -> Floats:
        """Return the best path's class in each frame, one-hot, as [frames, classes]."""
        likelihoods = np.exp(scores.frames - scores.frames.max(axis=1, keepdims=True))
        mixed = Scores(np.log(likelihoods @ self._mixing + TINY), scores.visits @ self._mixing)
        try:
            return self._of_state[best_path(self._loop, mixed).states]
        except NoPathError:
            return np.zeros((len(scores.frames), self._of_state.shape[1]))
