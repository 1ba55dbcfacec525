"""Counting the errors between two transcript files, outside any job."""

import logging
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.folding import Folding, folded, read_folding
from dist_train.corpus.tables import Table, require_ids
from dist_train.corpus.transcripts import read_transcripts
from dist_train.corpus.vocabulary import SILENCE_WORDS
from dist_train.scoring.word_errors import WordErrors, total_errors

log = logging.getLogger(__name__)


def score_files(reference: Path, hypothesis: Path, folding_file: Path | None = None) -> WordErrors:
    """Count word errors by utterance id, ignoring <s>, </s>, <sil> and, as sclite does, case."""
    problems = Problems()
    references = read_transcripts(reference, problems)
    hypotheses = read_transcripts(hypothesis, problems)
    if not references:
        problems.add(reference, "has no transcripts")
    require_ids(references, hypotheses, f"line in {hypothesis}", problems)
    require_ids(hypotheses, references, f"line in {reference}", problems)
    problems.raise_if_any()
    sides = [_words(references), _words(hypotheses)]
    if folding_file:
        folding = _caseless_folding(folding_file)
        if all(folding.keys().isdisjoint(each) for side in sides for each in side.values()):
            log.warning("%s: folds none of the transcripts' labels", folding_file)
        sides = [{key: folded(each, folding) for key, each in side.items()} for side in sides]
    return total_errors(*sides)


def _words(table: Table) -> dict[str, list[str]]:
    return {
        key: [word for word in line.text.casefold().split() if word not in SILENCE_WORDS]
        for key, line in table.items()
    }


def _caseless_folding(path: Path) -> Folding:
    folding: Folding = {}
    for phone, target in read_folding(path).items():
        target = target and target.casefold()
        if folding.setdefault(phone.casefold(), target) != target:
            raise UserError(f"{path}: folds '{phone}' differently by case, which scoring ignores")
    return folding
