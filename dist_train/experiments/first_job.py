"""Writing a first job for a corpus, from what the corpus itself shows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from dist_train.common.errors import UserError
from dist_train.common.storage import write_text
from dist_train.config.job import Preparation
from dist_train.corpus.audio import UnusableAudioError, sample_rate
from dist_train.corpus.reading import Corpus, read_classes, read_corpus, read_layout
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.utterance import Utterance
from dist_train.experiments.ladder import Ladder, Size, ladder
from dist_train.experiments.prepare import load_preparation
from dist_train.experiments.survey import UNUSED_AUDIO_FILE, hours, sampled, survey

HIGHEST_RATE = 16000
FEW_SPEAKERS, STATIC_WIDTH = 4, 30

HEAD = """\
# A first job, written by `dist-train init`. The manual's page of keys lists all the others.
#   dist-train run --check FILE   validates the job and its data
#   dist-train run FILE           trains; the same command resumes
"""
CLASSIFIER = """
[classifier]
states = 5  # a clip needs at least as many frames
prototypes = 3  # for each state

# Prototypes by k-means, and then by minimum classification error.
[stages.kmeans]
criterion = "kmeans"

[stages.mce]
start = "kmeans"
iterations = 15
criterion = { name = "mce", slope = 12 }
optimizer = { rate = 0.1 }
"""


class Choice(NamedTuple):
    key: str
    value: Any
    reason: str = ""


def write_first_job(folder: Path, overrides: Sequence[str], path: Path) -> list[str]:
    """Write a job for the corpus in `folder`, and return notes for the user on what was found."""
    if path.exists():
        raise UserError(f"{path}: exists; remove it, or choose another name with --out")
    given = load_preparation(folder.absolute(), None, overrides)
    layout, settings = read_layout(given.corpus), given.corpus
    train = layout.sets["train"]
    classifies = layout.has_labels and 2 * len({each.words for each in train}) <= len(train)
    has_lexicon = bool(layout.lexicon) and not layout.has_labels

    speakers, of_corpus = len({each.speaker for each in train}), []
    if speakers < FEW_SPEAKERS:
        reason = "too few speakers to hold any out for dev and test"
        of_corpus.append(Choice("held_out", "utterances", reason))
    if classifies:
        corpus, stages = read_classes(settings), Ladder(CLASSIFIER, [])
    else:
        choices, corpus = _lexicon_choices(settings, has_lexicon)
        of_corpus, stages = of_corpus + choices, ladder(_size(corpus, settings))
    chosen = {"corpus": of_corpus, "frontend": list(_frontend_choices(given, train, classifies))}
    task = "classification" if classifies else "recognition"
    listing = path.with_name(f"{path.stem}.{UNUSED_AUDIO_FILE}")
    settings = settings.model_copy(update={key: value for key, value, _ in of_corpus})
    notes = survey(layout, corpus, settings, [task], listing)
    notes += [*(f"corpus.{key}: {why}." for key, _, why in of_corpus), *stages.notes]
    if len(layout.sets) < len(SPLITS) and speakers == len(train):
        notes.append("No speakers are named, so a held-out set may have voices that training has.")
    write_text(path, HEAD + "".join(_tables(given, chosen)) + stages.text)
    return notes


def _lexicon_choices(settings: CorpusSettings, has_lexicon: bool) -> tuple[list[Choice], Corpus]:
    """Choose how words are spelled; return the choices and the corpus as read under them."""
    choices = []
    if not (has_lexicon or settings.lexicon or settings.whole_words or settings.letters):
        settings = settings.model_copy(update={"letters": True})
        reason = "no lexicon was found, so words are spelled by their letters"
        choices.append(Choice("letters", True, reason))
    corpus = read_corpus(settings.model_copy(update={"unknown_words": "filler"}))
    words = {word for own in corpus.sets.values() for each in own for word in each.words}
    if unknown := words - corpus.lexicon.pronunciations.keys():
        reason = f"the lexicon lacks {len(unknown)} of the words"
        choices.append(Choice("unknown_words", "filler", reason))
    return choices, corpus


def _size(corpus: Corpus, settings: CorpusSettings) -> Size:
    train, lexicon, model = corpus.sets["train"], corpus.lexicon, corpus.language_model
    kept = (1 - settings.held_out_share) ** (len(SPLITS) - len(corpus.sets))
    return Size(
        hours=kept * hours(train),
        words=len(model.vocabulary & set(lexicon.words) if model else lexicon.words),
        phones=len(lexicon.phones),
        whole_words=settings.whole_words,
        has_speakers=len({each.speaker for each in train}) < len(train),
        has_language_model=model is not None,
    )


def _frontend_choices(
    given: Preparation, train: Sequence[Utterance], classifies: bool
) -> Iterator[Choice]:
    if not given.frontend.archived:
        rates: Counter[int] = Counter()
        for each in sampled(train):
            with suppress(UnusableAudioError):
                rates[sample_rate(each.recording)] += 1
        rate = min(max(rates, key=rates.__getitem__, default=HIGHEST_RATE), HIGHEST_RATE)
        yield Choice("sample_rate", rate, "audio at other rates is resampled")
    elif given.frontend.cepstra >= STATIC_WIDTH:
        yield Choice("deltas", 0, f"the archives have {given.frontend.cepstra} columns already")
    if classifies:
        yield Choice("normalise", "none", "a short clip's mean tells much of its class")
    elif len({each.speaker for each in train}) < len(train):
        yield Choice("normalise", "speaker", "`decode` then takes each folder as one speaker")
        yield Choice("normalise_variance", True)


def _tables(given: Preparation, chosen: dict[str, list[Choice]]) -> Iterator[str]:
    """Yield the job's tables as TOML. The user's settings come first, and overrule our choices."""
    own = given.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if given.frontend.archived:
        for key in ("archived", "cepstra"):
            own["frontend"].pop(key, None)
    if others := {key: value for key, value in own.items() if key not in chosen}:
        yield "\n" + tomli_w.dumps(others)
    for name, choices in chosen.items():
        table = own.get(name, {})
        yield f"\n[{name}]\n{tomli_w.dumps(table)}"
        for key, value, reason in (each for each in choices if each.key not in table):
            yield tomli_w.dumps({key: value}).rstrip() + (f"  # {reason}\n" if reason else "\n")
