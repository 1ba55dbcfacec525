"""Decoding audio files, outside any job."""

import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import Json
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.timed import format_ctm
from dist_train.corpus.transcripts import trn_line
from dist_train.decoding.results import DecodingResult, Transcriber
from dist_train.tasks import model_kind
from dist_train.tasks.recognition.lattice_files import LatticeWriter
from dist_train.tasks.recognition.recognizer import Recognizer

log = logging.getLogger(__name__)


def decode_files(
    model: Path,
    audio: Sequence[Path],
    separately: bool,
    form: str,
    n_best: int | None,
    lattices: tuple[Path, float] | None = None,  # their folder and their beam
) -> Iterator[str]:
    """Yield each usable file's lines as trn, ctm or json; then raise an error if any was not."""
    system, problems = model_kind(model).load(model), Problems()
    if form == "ctm" and not system.has_times:
        raise UserError(f"{model}: a classifier labels whole files, without times; use trn or json")
    utterances = as_utterances(audio, separately)
    writer = _lattice_writer(system, model, lattices[0]) if lattices else None
    transcribe = system.transcribe
    if isinstance(system, Recognizer) and (n_best or lattices):
        transcribe = system.transcribe_whole
    for key, result in transcribe(utterances, problems):
        if writer and lattices and result.lattice:
            if lattice := result.lattice(lattices[1]):
                writer.write(key, lattice)
            else:
                log.warning("%s is too short for any sentence, so it has no lattice", key)
        yield {"trn": _trn, "ctm": _ctm, "json": _json}[form](key, result, n_best)
    problems.raise_if_any()


def json_lines(system: Transcriber, audio: Sequence[Path]) -> Iterator[str]:
    """Yield what `decode_files` does as json, from a model that is loaded already."""
    problems = Problems()
    for key, result in system.transcribe(as_utterances(audio, False), problems):
        yield _json(key, result, None)
    problems.raise_if_any()


def _lattice_writer(system: Transcriber, model: Path, folder: Path) -> LatticeWriter:
    if not isinstance(system, Recognizer):
        raise UserError(f"{model}: a classifier and word detectors make no lattices")
    writer = LatticeWriter(folder, system.clock(), system.weights)
    writer.write_symbols()
    return writer


def _trn(key: str, result: DecodingResult, n_best: int | None) -> str:
    if n_best is None:
        return trn_line(key, result.words()) + "\n"
    # Audio too short for any sentence keeps its empty line, as it does without a list.
    sentences = [words for words, _ in result.n_best(n_best)] or [[]]
    return "".join(trn_line(f"{key}-{n}", each) + "\n" for n, each in enumerate(sentences, start=1))


def _ctm(key: str, result: DecodingResult, _: int | None) -> str:
    return format_ctm(key, result.timed() if result.timed else [])


def _json(key: str, result: DecodingResult, n_best: int | None) -> str:
    content: Json = {"id": key, "text": " ".join(result.words())}
    if result.timed:
        fields = ("word", "start", "end", "confidence")
        content["words"] = [dict(zip(fields, w.rounded(), strict=True)) for w in result.timed()]
    found = result.n_best(n_best or 1)
    content["n_best"] = [{"text": " ".join(each), "score": round(s, 3)} for each, s in found]
    return json.dumps(content, ensure_ascii=False) + "\n"
