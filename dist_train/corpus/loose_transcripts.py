"""Finding the texts of loose audio files: in a list, in a file for each, or in a corpus."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.text import Line, read_lines
from dist_train.corpus.audio_tree import files_under
from dist_train.corpus.layouts.transcript_files import SUFFIXES, preferred, read_passages
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.loose_files import corpus_utterances, is_manifest
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, first_file
from dist_train.corpus.transcripts import read_transcripts
from dist_train.corpus.utterance import Utterance
from dist_train.corpus.vocabulary import spelled_words, words_for_model

log = logging.getLogger(__name__)


def transcribed(
    utterances: Sequence[Utterance], path: Path, lexicon: Lexicon, problems: Problems
) -> Iterator[Utterance]:
    """Yield the utterances whose transcript the lexicon covers."""
    texts = find_transcripts(utterances, path, lexicon, problems)
    for utterance in (each for each in utterances if each.id in texts):
        with problems.catching():
            place, text = texts[utterance.id]
            yield replace(utterance, words=words_for_model(text, place, lexicon), text_place=place)


def find_transcripts(
    utterances: Sequence[Utterance], path: Path, lexicon: Lexicon, problems: Problems
) -> Table:
    """Find each utterance's text by its id. Those without one go to `problems`."""
    if listing := first_file([path / "text"]):  # a Kaldi directory
        path = listing
    if path.is_dir() or is_manifest(path):
        found = _in_own_files(utterances, path, problems) or _in_corpus(utterances, path)
    elif len(utterances) == 1 and _is_plain(path, utterances[0], lexicon):
        found = {utterances[0].id: _whole_text(path, utterances[0])}
    else:
        with checking() as malformed:  # of two lines with one id, either may be the wrong one
            found = _by_id(utterances, read_transcripts(path, malformed))
    for each in (each for each in utterances if each.id not in found):
        lacking = "transcript" if path.is_dir() else "line"
        problems.add(each.recording, f"'{each.id}' has no {lacking} in {path}")
    return found


def _composed(name: str) -> str:
    """Text is read with composed accents, but some file systems decompose those of a name."""
    return unicodedata.normalize("NFC", name)


def _by_id(utterances: Sequence[Utterance], lines: Table) -> Table:
    """Match lines to ids. A list may join a folder to a stem by another sign, or lack it."""
    stems, found = Counter(each.id.rpartition("/")[2] for each in utterances), {}
    for each in utterances:
        keys = [each.id.replace("/", sign) for sign in "/-_"]
        if stems[stem := each.id.rpartition("/")[2]] == 1:
            keys.append(stem)
        keys += [f"{each.recording.path.absolute().parent.name}/{stem}"]
        if line := next(filter(None, (lines.get(_composed(key)) for key in keys)), None):
            found[each.id] = line
    return found


def _is_plain(path: Path, utterance: Utterance, lexicon: Lexicon) -> bool:
    """Tell whether a file is the text of the one utterance, and no list of several."""
    if path.suffix.lower() in SUFFIXES and path.suffix.lower() != ".txt":
        return True
    lines = read_transcripts(path, Problems())

    def is_word(text: str) -> bool:
        return all(word in lexicon.word_ids for word in spelled_words(text, lexicon))

    is_namesake = _composed(path.stem) == _composed(utterance.id)
    if _by_id([utterance], lines):
        if is_namesake and is_word(utterance.id) and path.suffix != ".trn":
            warning = "%s: '%s' is taken as an id; if it is a word, name the file NAME.lab"
            log.warning(warning, path, utterance.id)
        return False
    # A list's lines begin or end with ids, and most lines of prose begin with a word.
    firsts = [line.text.split()[0] for line in read_lines(path)]
    is_trn = path.suffix == ".trn" or lines.keys().isdisjoint(firsts)
    return is_namesake or (not is_trn and 2 * sum(map(is_word, firsts)) > len(firsts))


def _whole_text(path: Path, utterance: Utterance) -> Line:
    passages = read_passages(path, utterance.recording.path, CorpusSettings(path=path.parent))
    in_order = sorted(passages, key=lambda each: each.start)
    return Line(str(path), " ".join(each.text for each in in_order))


def _in_own_files(utterances: Sequence[Utterance], folder: Path, problems: Problems) -> Table:
    """Read the files that are named like the audio. Of several, the one whose folders agree."""
    files = files_under(folder) if folder.is_dir() else ()
    texts = (each for each in files if each.suffix.lower() in SUFFIXES)
    by_stem, found = grouped(texts, lambda each: _composed(each.stem)), {}
    namesakes = Counter(each.recording.path.stem for each in utterances)
    for each in (each for each in utterances if each.id.endswith(each.recording.path.stem)):
        audio = each.recording.path
        near = grouped(by_stem.get(_composed(audio.stem), ()), lambda text: _shared(text, audio))  # noqa: B023
        with problems.catching():
            if not near or (namesakes[audio.stem] > 1 and not max(near)):
                continue
            first, *others = nearest = near[max(near)]
            if rivals := [other for other in others if other.parent != first.parent]:
                raise UserError(f"{audio}: its transcript may be {first} or {rivals[0]}")
            found[each.id] = _whole_text(preferred(nearest, CorpusSettings(path=folder)), each)
    return found


def _shared(text: Path, audio: Path) -> int:
    """Count the folders that agree on two files' paths, from the files upward."""
    pairs = zip(*(each.resolve().parent.parts[::-1] for each in (text, audio)), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _in_corpus(utterances: Sequence[Utterance], path: Path) -> Table:
    """Take the texts that a job would. A whole recording gets those of all its segments."""
    corpus = sorted(corpus_utterances(path), key=lambda each: each.start)
    by_file, found = grouped(corpus, lambda each: each.recording.path.resolve()), {}
    lines = {each.id: Line(each.text_place, " ".join(each.words)) for each in corpus}
    for each in utterances:
        is_whole = (
            not each.start and each.end is None and each.id.endswith(each.recording.path.stem)
        )
        if is_whole and (own := by_file.get(each.recording.path.resolve())):
            found[each.id] = Line(own[0].text_place, " ".join(lines[u.id].text for u in own))
    return _by_id(utterances, lines) | found
