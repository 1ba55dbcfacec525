"""Aligning audio files with their transcripts, outside any job."""

import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import Problems
from dist_train.common.storage import Json, nested_name, plain_name, write_text
from dist_train.corpus.audio import duration
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.loose_transcripts import find_transcripts
from dist_train.corpus.timed import Timed, format_ctm, format_textgrid
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.placing import TextAlignment, Unmatched
from dist_train.inference.text_alignment import Options, TextAligner
from dist_train.tasks.recognition.recognizer import Recognizer

log = logging.getLogger(__name__)

QUOTED_WORDS = 8  # of a passage, in a warning
NO_WORDS = "(not in the text)"  # labels speech in a TextGrid


class Output(NamedTuple):
    as_json: bool = False
    phones: bool = False  # in a CTM, instead of the words
    confidence: bool = False
    textgrids: Path | None = None


def align_files(
    model: Path, transcripts: Path, audio: Sequence[Path], options: Options, output: Output
) -> Iterator[str]:
    """Yield the lines of each usable file, and then raise an error if any was not."""
    aligner, problems = TextAligner(Recognizer.load(model)), Problems()
    for utterance, found in aligned_files(aligner, transcripts, audio, options, problems):
        if output.textgrids:
            name = (
                plain_name(utterance.id) if utterance.recording.slot else nested_name(utterance.id)
            )
            write_text(output.textgrids / f"{name}.TextGrid", _textgrid(utterance, found))
        yield _json(utterance.id, found) if output.as_json else _ctm(utterance.id, found, output)
    problems.raise_if_any()


def aligned_files(
    aligner: TextAligner,
    transcripts: Path,
    audio: Sequence[Path],
    options: Options,
    problems: Problems,
) -> Iterator[tuple[Utterance, TextAlignment]]:
    """Align what a command names, and warn of each stretch that does not match."""
    utterances = as_utterances(audio, options.separately)
    texts = find_transcripts(utterances, transcripts, aligner.lexicon, problems)
    for utterance, found in aligner.align(utterances, texts, options, problems):
        for each in found.unmatched:
            log.warning("%s: %s", utterance.id, _described(each))
        yield utterance, found


def _described(stretch: Unmatched) -> str:
    start, end, words = stretch
    half = QUOTED_WORDS // 2
    quoted = " ".join(words if len(words) <= QUOTED_WORDS else (*words[:half], "…", *words[-half:]))
    if not words:
        return f"the audio from {start:.2f} to {end:.2f} s is not in the text"
    where = f"at {start:.2f} s" if start == end else f"in the audio from {start:.2f} to {end:.2f} s"
    return f"{len(words)} word(s) of the text were not found {where}: {quoted}"


def _ctm(key: str, found: TextAlignment, output: Output) -> str:
    labels = found.phones if output.phones else found.words
    return format_ctm(key, labels if output.confidence else [Timed(*each[:3]) for each in labels])


def _json(key: str, found: TextAlignment) -> str:
    def rows(labels: Sequence[Timed], *fields: str) -> list[Json]:
        return [dict(zip(fields, each.rounded(), strict=False)) for each in labels]

    content = {
        "id": key,
        "words": rows(found.words, "word", "start", "end", "confidence"),
        "phones": rows(found.phones, "phone", "start", "end"),
        "unmatched": rows([each.timed for each in found.unmatched], "text", "start", "end"),
    }
    return json.dumps(content, ensure_ascii=False) + "\n"


def _textgrid(utterance: Utterance, found: TextAlignment) -> str:
    """Format a TextGrid whose last labels reach the audio's end, to leave no sliver of a gap."""
    tiers, seconds = {"words": found.words, "phones": found.phones}, found.seconds
    # An interval must take some time, so words that were not spoken are not among these.
    if speech := [each.timed for each in found.unmatched if each.end > each.start]:
        tiers["unmatched"] = [each._replace(label=each.label or NO_WORDS) for each in speech]
    if utterance.recording.slot is None:
        seconds = (utterance.end or duration(utterance.recording)) - utterance.start
    stretched = {
        name: [each._replace(end=seconds) if each.end == found.seconds else each for each in labels]
        for name, labels in tiers.items()
    }
    return format_textgrid(stretched, seconds)
