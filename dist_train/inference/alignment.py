"""Aligning audio files with their transcripts, outside any job."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.storage import plain_name, write_text
from dist_train.corpus.audio import duration
from dist_train.corpus.loose_files import as_utterances, transcribed
from dist_train.corpus.timed import Timed, format_ctm, format_textgrid
from dist_train.decoding.alignment import Aligner
from dist_train.tasks.recognition.recognizer import Recognizer


def align_files(
    model: Path,
    transcripts: Path,
    audio: Sequence[Path],
    separately: bool,
    phones: bool,
    textgrids: Path | None,
) -> Iterator[str]:
    """Yield the CTM lines of each usable file, and then raise an error if any was not."""
    recognizer, problems = Recognizer.load(model), Problems()
    utterances, lexicon = as_utterances(audio, separately), recognizer.grammar.lexicon
    usable = {each.id: each for each in transcribed(utterances, transcripts, lexicon, problems)}
    references = {key: each.words for key, each in usable.items()}
    aligner, clock = Aligner(recognizer.grammar, recognizer.model), recognizer.clock()
    # Files without usable words still count toward their speaker's normalisation.
    for key, features in recognizer.features(utterances, problems, references):
        if (utterance := usable.get(key)) is None:
            continue
        if (string := aligner.align(features, utterance.words)) is None:
            problems.add(utterance.text_place, f"{utterance.recording} is too short for its words")
            continue
        tiers = {"words": clock.words(string), "phones": clock.phones(string)}
        if textgrids:
            archived = utterance.recording.slot is not None
            seconds = tiers["phones"][-1].end if archived else duration(utterance.recording)
            write_text(textgrids / f"{plain_name(key)}.TextGrid", _textgrid(tiers, seconds))
        yield format_ctm(key, tiers["phones" if phones else "words"])
    problems.raise_if_any()


def _textgrid(tiers: dict[str, list[Timed]], seconds: float) -> str:
    """Format a TextGrid whose last labels reach the audio's end, to leave no sliver of a gap."""
    last = tiers["phones"][-1].end
    stretched = {
        name: [each._replace(end=seconds) if each.end == last else each for each in labels]
        for name, labels in tiers.items()
    }
    return format_textgrid(stretched, seconds)
