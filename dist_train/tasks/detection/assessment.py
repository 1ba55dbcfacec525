"""Assessing the pronunciation of known text in audio files, outside any job."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, grouped
from dist_train.common.errors import Problems, checking
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.lexicon import Lexicon, read_pronunciations, spelled_phone
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.loose_transcripts import transcribed
from dist_train.corpus.timed import Timed, format_ctm
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.grammar import Grammar
from dist_train.graphs.graph import NONE
from dist_train.graphs.phone_string import PhoneString
from dist_train.tasks.detection.detector import DETECTORS_FILE, Bias, Detector, load_detectors
from dist_train.tasks.detection.substitutes import Judge, Verdict, spoken_phones
from dist_train.tasks.recognition.recognizer import Recognizer

log = logging.getLogger(__name__)

NO_SUBSTITUTE = "-"


class Assessed(NamedTuple):
    phone: str
    start: float  # seconds
    end: float
    score: float  # the log odds of the phone against its likeliest substitute
    substitute: str


def assess_files(
    model: Path,
    transcripts: Path,
    audio: Sequence[Path],
    separately: bool = False,
    lexicon: Path | None = None,
    as_json: bool = True,
) -> Iterator[str]:
    """Yield the output lines of each usable file, and then raise if any file was unusable."""
    if (model / DETECTORS_FILE).is_file():
        detectors = load_detectors(model)
    else:
        detectors = [Detector("", (), Recognizer.load(model))]
    utterances, problems = as_utterances(audio, separately), Problems()
    own = detectors[0].recognizer.grammar
    words = _read_lexicon(lexicon, own.lexicon) if lexicon else own.lexicon
    usable = {each.id: each for each in transcribed(utterances, transcripts, words, problems)}
    if not lexicon and words.spells_phones and len(usable) < len(utterances):
        problems.add(model, "expects each file's phones; for words, give --lexicon")
    grammar = _grammar_of(list(usable.values()), words, own) if lexicon and usable else own
    assessor = _Assessor(detectors, grammar, usable, problems)
    # Files without usable words still count toward their speaker's normalisation.
    for of_speaker in grouped(utterances, lambda each: each.speaker).values():
        for key, phones in assessor.of_speaker(of_speaker):
            yield _json_line(key, phones) if as_json else _ctm_lines(key, phones)
    problems.raise_if_any()


class _Assessor:
    """Each phone is judged by the narrowest detector that has it, or else by the first model."""

    def __init__(
        self,
        detectors: Sequence[Detector],
        grammar: Grammar,
        usable: dict[str, Utterance],
        problems: Problems,
    ) -> None:
        self._grammar, self._usable, self._problems = grammar, usable, problems
        self._detectors = [replace(detectors[0], phones=(), bias=Bias()), *detectors]
        first = self._first = detectors[0].recognizer
        self._aligner, self._judges = Aligner(grammar, first.model), [*map(Judge, self._detectors)]
        lexicon = first.grammar.lexicon
        self._judge_of = np.full(len(lexicon.phones), NONE)  # silence and noises have none
        self._judge_of[spoken_phones(lexicon)] = 0
        for index, each in sorted(enumerate(self._detectors), key=lambda x: -len(x[1].phones)):
            self._judge_of[[lexicon.phone_ids[phone] for phone in each.phones]] = index

    def of_speaker(self, utterances: Sequence[Utterance]) -> Iterator[tuple[str, list[Assessed]]]:
        shared, strings = self._features(self._first, utterances), {}
        for key, features in shared.items():
            if (string := self._aligner.align(features, self._usable[key].words)) is None:
                cause = f"{self._usable[key].recording} is too short for its words"
                self._problems.add(self._usable[key].text_place, cause)
            else:
                strings[key] = string
        verdicts: dict[str, dict[int, Verdict]] = {key: {} for key in strings}
        for index, (detector, judge) in enumerate(zip(self._detectors, self._judges, strict=True)):
            recognizer, own = detector.recognizer, shared
            if recognizer.model.filters and recognizer is not self._first:
                own = self._features(recognizer, utterances)
            for key, string in strings.items():
                for place in np.flatnonzero(self._judge_of[string.contexts.phone] == index):
                    verdicts[key][int(place)] = judge.verdict(own[key], string, int(place))
        for key, string in strings.items():
            yield key, self._listed(string, verdicts[key])

    def _features(self, model: Recognizer, utterances: Sequence[Utterance]) -> dict[str, Features]:
        references = {
            each.id: self._usable[each.id].words for each in utterances if each.id in self._usable
        }
        found = replace(model, grammar=self._grammar).features(
            utterances, self._problems, references
        )
        return {key: features for key, features in found if key in references}

    def _listed(self, string: PhoneString, verdicts: dict[int, Verdict]) -> list[Assessed]:
        clock, listed = self._first.clock(), []
        timed = clock.phones(string)
        for place, (score, other) in sorted(verdicts.items()):
            phone, start, end, _ = timed[place].rounded()
            substitute = NO_SUBSTITUTE if other == NONE else clock.lexicon.phones[other]
            listed.append(Assessed(phone, float(start), float(end), round(score, 3), substitute))
        return listed


def _read_lexicon(path: Path, model: Lexicon) -> Lexicon:
    """The file's pronunciations in the model's phones. Those with other phones are left out."""
    with checking() as problems:
        written = read_pronunciations(path, problems)
    names = {phone for ways in written.values() for way in ways for phone in way}
    known = {name: own for name in names if (own := spelled_phone(name, model.phones))}
    if lacking := " ".join(sorted(names - known.keys())):
        log.warning(
            "%s: pronunciations with these phones, which the model lacks, are left out: %s",
            path,
            lacking,
        )
    words = {
        word: usable
        for word, ways in written.items()
        if (
            usable := sorted(
                {tuple(known[p] for p in way) for way in ways if known.keys() >= {*way}}
            )
        )
    }
    return Lexicon(words, model.phones, model.silence, [])


def _grammar_of(utterances: Sequence[Utterance], lexicon: Lexicon, model: Grammar) -> Grammar:
    """A grammar of these utterances' words alone, which compiles quickly whatever the lexicon."""
    spoken = sorted({word for each in utterances for word in each.words}) or lexicon.words[:1]
    small = replace(lexicon, pronunciations={word: lexicon.pronunciations[word] for word in spoken})
    return Grammar(small, estimate_unigram([], spoken), model.silence_probability)


def _ctm_lines(key: str, phones: Sequence[Assessed]) -> str:
    """CTM lines, with the score in the place of a confidence and the substitute after it."""
    lines = format_ctm(key, [Timed(*each[:4]) for each in phones]).splitlines()
    return "".join(f"{line} {each.substitute}\n" for line, each in zip(lines, phones, strict=True))


def _json_line(key: str, phones: Sequence[Assessed]) -> str:
    listed = [each._asdict() for each in phones]
    return json.dumps({"id": key, "phones": listed}, ensure_ascii=False) + "\n"
