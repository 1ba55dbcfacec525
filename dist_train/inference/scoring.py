"""Counting the errors between two transcript files, outside any job but as a job would."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import UserError
from dist_train.corpus.folding import Folding, folded, read_folding
from dist_train.corpus.scored_files import is_from_a_run, read_pair
from dist_train.corpus.spelling import (
    NOISE,
    is_simple,
    lower_forms,
    printed_words,
    without_variant_mark,
)
from dist_train.corpus.tables import Table
from dist_train.corpus.vocabulary import USUAL_SILENCES
from dist_train.scoring.alternatives import Choice, nearest_wording
from dist_train.scoring.word_errors import WordErrors, total_errors

log = logging.getLogger(__name__)

Meanings: TypeAlias = dict[str, list[str]]  # the words that are scored for each that is written

# sclite's { YES / YEAH / @ }, and its optional (UH)
CHOICE = re.compile(r"(?<!\S)(?:\{([^{}/]*/[^{}]*)\}|\(([^\s()]+)\))(?!\S)")
NO_WORD = "@"
SENTENCE_MARKS = re.compile(r'[.,;!?"]$|^"|[^\w!-~]')  # these spell no label, as a: and 'em do
MOST_SHOWN = 5


def score_files(reference: Path, hypothesis: Path, folding_file: Path | None = None) -> WordErrors:
    """Count word errors by utterance id, ignoring silence, noises, punctuation and letter case."""
    references, hypotheses = read_pair(reference, hypothesis)
    vocabularies = [_tokens(references), _tokens(hypotheses)]
    from_runs = [is_from_a_run(reference), is_from_a_run(hypothesis)]
    # A run has left out its fillers, so whatever it wrote is a word.
    labels = set().union(*(own for own, run in zip(vocabularies, from_runs, strict=True) if run))
    choices = {key: _choices(line.text, labels) for key, line in references.items()}
    written = {w for own in choices.values() for choice in own for words in choice for w in words}
    meanings = _meanings(written, vocabularies[1], labels, are_phones=folding_file is not None)
    # A run tells labels apart by case, as some phone sets do.
    if folding_file or not (all(from_runs) and reference.parent == hypothesis.parent):
        lower = lower_forms({word for words in meanings.values() for word in words})
        meanings = {token: [lower[word] for word in words] for token, words in meanings.items()}
    if folding_file:
        meanings = _folded(meanings, folding_file)

    def scored(tokens: Iterable[str]) -> list[str]:
        return [word for token in tokens for word in meanings[token]]

    found = {key: scored(line.text.split()) for key, line in hypotheses.items()}
    expected = {
        key: nearest_wording([list(map(scored, choice)) for choice in own], found[key])
        for key, own in choices.items()
    }
    return total_errors(expected, found)


def _tokens(table: Table) -> set[str]:
    return {token for line in table.values() for token in line.text.split()}


def _choices(text: str, labels: set[str]) -> list[Choice]:
    """Part a reference into stretches, each with the wordings that it allows."""
    choices, done = [], 0
    for found in CHOICE.finditer(text):
        if not labels.issuperset(found[0].split()):
            options = found[1].split("/") if found[1] else [found[2], ""]
            choices.append([text[done : found.start()].split()])
            choices.append([[word for word in each.split() if word != NO_WORD] for each in options])
            done = found.end()
    return [*choices, [text[done:].split()]]


def _meanings(
    reference: set[str], hypothesis: set[str], labels: set[str], are_phones: bool
) -> Meanings:
    """What is scored for each token. The words of both files stand in for a job's lexicon."""
    tokens = reference | hypothesis
    shared = {token.lower() for token in reference} & {token.lower() for token in hypothesis}
    kept = {token.lower() for token in labels} | {
        token
        for token in ({token.lower() for token in tokens} if are_phones else shared)
        if (are_phones or not SENTENCE_MARKS.search(token))
        and not _is_noise(token)
        and token == without_variant_mark(token)
    }

    def is_known(word: str) -> bool:
        is_bare = is_simple(word) and word == word.strip("'")
        return is_bare or word.lower() in kept or word.lower() in USUAL_SILENCES

    meanings = {
        token: [w for w in printed_words(token, is_known) if w.lower() in kept or not _is_noise(w)]
        for token in sorted(tokens)
    }
    _warn_of_changes(meanings)
    return meanings


def _is_noise(word: str) -> bool:
    return word.lower() in USUAL_SILENCES or bool(NOISE.fullmatch(word))


def _warn_of_changes(meanings: Meanings) -> None:
    changes = [
        f"'{token}' as '{' '.join(words)}'"
        for token, words in meanings.items()
        if words != [without_variant_mark(token)] and token.lower() not in USUAL_SILENCES
    ]
    if changes:
        examples = ", ".join(changes[:: max(len(changes) // MOST_SHOWN, 1)][:MOST_SHOWN])
        log.warning("as in a job, noises and punctuation are not scored: %s", examples)


def _folded(meanings: Meanings, path: Path) -> Meanings:
    folding: Folding = {}
    for phone, target in read_folding(path).items():
        target = target and target.lower()
        if folding.setdefault(phone.lower(), target) != target:
            raise UserError(f"{path}: folds '{phone}' differently by case, which scoring ignores")
    if all(map(folding.keys().isdisjoint, meanings.values())):
        log.warning("%s: folds none of the transcripts' labels", path)
    return {token: folded(labels, folding) for token, labels in meanings.items()}
