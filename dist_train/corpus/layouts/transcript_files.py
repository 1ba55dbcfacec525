"""A file that transcribes one recording: plain text, a label file or a TextGrid."""

import re
from collections.abc import Sequence
from pathlib import Path

from dist_train.common.errors import UserError
from dist_train.common.text import read_lines
from dist_train.corpus.layouts.passages import Passage
from dist_train.corpus.layouts.textgrids import read_textgrid
from dist_train.corpus.settings import CorpusSettings

TEXTGRID = ".textgrid"
SUFFIXES = (".lab", ".txt", TEXTGRID)  # of two, the first counts
NO_TRANSCRIPT = re.compile(
    r"(readme|licen[cs]e|copying|notes|lexicon|.*phones|optional_silence).*", re.IGNORECASE
)
# A label after its times: HTK's, in units of 100 ns, or Audacity's, in seconds.
TIMED = re.compile(r"(?:\d+\s+\d{5,}\s+(\S+)(?:\s.*)?|\d+\.\d+\s+\d+\.\d+\s+(\S.*))")
TIMIT_SENTENCE = re.compile(r"\d+\s+\d{4,}\s+(\S+\s+[^-\d\s].*)")  # where HTK would have a score
FESTIVAL_LABEL = re.compile(r"\d*\.\d+\s+\d+\s+(\S+).*")  # its end, a colour and its name


def preferred(texts: Sequence[Path], settings: CorpusSettings) -> Path:
    """The one to read, of a recording's transcript files."""
    order = (TEXTGRID, *SUFFIXES) if settings.tiers else SUFFIXES
    return min(texts, key=lambda path: order.index(path.suffix.lower()))


def read_passages(path: Path, audio: Path, settings: CorpusSettings) -> list[Passage]:
    """What the file says of the recording `audio`."""
    if path.suffix.lower() == TEXTGRID:
        passages = read_textgrid(path, audio, settings.tiers)
        return [passages[0]._replace(is_alone=True)] if len(passages) == 1 else passages
    if not (lines := [line.text for line in read_lines(path)]):
        raise UserError(f"{path}: is empty; for audio without words, write <sil>")
    return [Passage(str(path), " ".join(_without_times(lines)))]


def _without_times(lines: Sequence[str]) -> Sequence[str]:
    """The labels of a label file's lines. Lines of any other kind stay as they are."""
    if len(lines) == 1 and (sentence := TIMIT_SENTENCE.fullmatch(lines[0])):
        return [sentence[1]]
    if "#" in lines:
        found = [FESTIVAL_LABEL.fullmatch(line) for line in lines[lines.index("#") + 1 :]]
        if found and all(found):
            return [each[1] for each in found if each]
    timed = [each[1] or each[2] for line in lines if (each := TIMED.fullmatch(line))]
    return timed if len(timed) == len(lines) else lines
