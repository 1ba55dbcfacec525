"""Decoding and scoring loose files, outside any job."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.tables import Table, require_ids
from dist_train.corpus.transcripts import read_transcripts
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.corpus.vocabulary import SILENCE_WORDS
from dist_train.scoring.word_errors import WordErrors, total_errors


def decode_files(
    model: Path, audio: Sequence[Path], separately: bool
) -> Iterator[tuple[str, list[str]]]:
    """The stem and the words of each usable file; after them, an error if any was not."""
    from dist_train.models.emissions import Scorer
    from dist_train.tasks.recognizer import Recognizer  # scoring need not wait for numba

    recognizer, problems = Recognizer.load(model), Problems()
    utterances: dict[str, Utterance] = {}
    for path in audio:
        if not path.is_file():
            problems.add(path, "no such file")
        elif path.stem in utterances:
            problems.add(path, f"has the same id, its stem, as {utterances[path.stem].recording}")
        else:
            speaker = str(path if separately else path.absolute().parent)
            utterances[path.stem] = Utterance(path.stem, speaker, Recording(path))
    problems.raise_if_any()
    decoder, scorer = recognizer.decoder(), Scorer(recognizer.model)
    for key, features in recognizer.features(list(utterances.values()), problems):
        yield key, decoder.transcribe(scorer.score(features).scores)
    problems.raise_if_any()


def score_files(reference: Path, hypothesis: Path) -> WordErrors:
    """Lines are joined by id. As in sclite, case is ignored; so are <s>, </s> and <sil>."""
    problems = Problems()
    references = read_transcripts(reference, problems)
    hypotheses = read_transcripts(hypothesis, problems)
    if not references:
        problems.add(reference, "has no transcripts")
    require_ids(references, hypotheses, f"line in {hypothesis}", problems)
    require_ids(hypotheses, references, f"line in {reference}", problems)
    problems.raise_if_any()
    return total_errors(_words(references), _words(hypotheses))


def _words(table: Table) -> dict[str, list[str]]:
    return {
        key: [word for word in line.text.casefold().split() if word not in SILENCE_WORDS]
        for key, line in table.items()
    }
