"""A model from another run, which a job starts from in place of a flat one."""

import json
from dataclasses import replace
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import digests, fingerprint
from dist_train.corpus.lexicon import spelled_phone
from dist_train.corpus.reading import Corpus
from dist_train.decoding.adaptation import Adaptation, describe
from dist_train.frontend.settings import FrontEndSettings
from dist_train.tasks.recognition.recognizer import Recognizer

FREE_KEYS = {"load", "channel", "max_seconds"}  # they do not change what a frame's features mean


def load_for_job(path: Path, frontend: FrontEndSettings) -> Recognizer:
    loaded = Recognizer.load(path)
    if loaded.frontend.stacked:
        raise UserError(f"model.load: {path} is a network, and a job can load only Gaussians")
    if loaded.model.filters or any(isinstance(step, Adaptation) for step in loaded.steps):
        raise UserError(f"model.load: {path} has learned filters or fmllr, so it cannot be loaded")
    theirs, problems = dict(loaded.frontend), Problems()
    for key, value in frontend:
        if key not in FREE_KEYS and value != theirs[key]:
            shown = "other values" if key == "weights" else json.dumps(theirs[key])
            problems.add(f"frontend.{key}", f"should be as in the loaded model, {path}: {shown}")
    problems.raise_if_any()
    return loaded


def identity(loaded: Recognizer) -> str:
    steps = [digests(describe(step)[1]) for step in loaded.steps]
    return fingerprint({"model": digests(loaded.model.to_arrays()), "steps": steps})


def in_phones_of(loaded: Recognizer, corpus: Corpus) -> Corpus:
    """The corpus's words in the model's phones, which may differ in case."""
    theirs, ours = loaded.grammar.lexicon, corpus.lexicon
    renamed = {phone: spelled_phone(phone, theirs.phones) for phone in ours.phones}
    renamed[ours.silence] = theirs.silence
    if missing := [phone for phone, own in renamed.items() if own is None]:
        raise UserError(f"model.load: the model lacks phones of the lexicon: {' '.join(missing)}")
    words = {
        word: [tuple(str(renamed[phone]) for phone in way) for way in ways]
        for word, ways in ours.pronunciations.items()
    }
    lexicon = replace(ours, pronunciations=words, phones=theirs.phones, silence=theirs.silence)
    return replace(corpus, lexicon=lexicon)
