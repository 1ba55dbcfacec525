"""From a corpus to the train, dev and test examples that are in the feature store."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Example
from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import fingerprint, write_text
from dist_train.corpus.held_out import hold_out
from dist_train.corpus.language_model import LanguageModel, estimate_unigram, format_arpa
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import ROLES, CorpusSettings
from dist_train.corpus.store import Entry
from dist_train.corpus.utterance import Skip, Utterance
from dist_train.corpus.vocabulary import UNKNOWN_WORD
from dist_train.experiments.progress import Report
from dist_train.frontend.caching import Group, fill_part, plan_parts
from dist_train.frontend.settings import FrontEndSettings

log = logging.getLogger(__name__)

SKIPS_FILE = "skipped.tsv"


@dataclass(frozen=True)
class Dataset:
    sets: dict[str, list[Example]]
    speakers: dict[str, list[str]]  # by role
    lexicon: Lexicon
    training_lm: LanguageModel  # a unigram of the training text
    decoding_lm: LanguageModel  # the corpus's own, if it has one
    skips: list[Skip]

    @cached_property
    def fingerprint(self) -> str:
        """It changes with the audio, the front end, the text, the split, the lexicon or the LM."""
        sets = {
            role: [(each.id, each.words, each.entry.part.stem) for each in examples]
            for role, examples in self.sets.items()
        }
        lexicon, language_model = asdict(self.lexicon), format_arpa(self.decoding_lm)
        return fingerprint({"sets": sets, "lexicon": lexicon, "language_model": language_model})

    def summary(self) -> dict[str, dict[str, int]]:
        return {
            role: {
                "utterances": len(examples),
                "speakers": len(self.speakers[role]),
                "words": sum(len(example.words) for example in examples),
                "frames": sum(example.entry.frames for example in examples),
            }
            for role, examples in self.sets.items()
        }


def fill_store(
    corpus: Corpus, frontend: FrontEndSettings, store: Path, pool: Pool, report: Report
) -> dict[str, dict[str, Entry]]:
    """Each utterance's entry, by role and id."""
    plan = [
        (role, part) for role in corpus.sets for part in plan_parts(corpus.sets[role], frontend)
    ]
    fill = partial(_fill_or_error, frontend=frontend, store=store.absolute())
    entries: dict[str, dict[str, Entry]] = {role: {} for role in corpus.sets}
    problems = Problems()
    report("features", 0, len(plan))
    for index, result in enumerate(pool.map(fill, [part for _, part in plan])):
        if isinstance(result, UserError):
            problems.include(result)
        else:
            entries[plan[index][0]] |= result
        report("features", index + 1, len(plan))
    problems.raise_if_any()

    rates = [entry.source_rate for each in entries.values() for entry in each.values()]
    if low := [rate for rate in rates if 0 < rate < frontend.sample_rate]:
        log.warning(
            "%d utterances are upsampled from as low as %d Hz to frontend.sample_rate = %d",
            *(len(low), min(low), frontend.sample_rate),
        )
    return entries


def _fill_or_error(
    part: list[Group], frontend: FrontEndSettings, store: Path
) -> dict[str, Entry] | UserError:
    try:
        return fill_part(part, frontend, store)
    except UserError as error:  # one part's faults must not hide those of the others
        return error


def make_dataset(
    corpus: Corpus, entries: dict[str, dict[str, Entry]], settings: CorpusSettings, out: Path
) -> Dataset:
    """Leave out what is unusable, listing it in `out`, and hold out the sets that are missing."""
    skips = [
        Skip(key, f"its audio {entry.problem}")
        for each in entries.values()
        for key, entry in each.items()
        if entry.problem
    ]
    usable = {
        role: [utterance for utterance in utterances if not entries[role][utterance.id].problem]
        for role, utterances in corpus.sets.items()
    }

    record_skips(skips, corpus.size, settings, out)  # now too: holding out fails if none is usable
    for role in ("test", "dev"):
        if role not in usable:
            held = hold_out(usable["train"], settings.held_out_share, settings.held_out_seed)
            usable[role] = [utterance for utterance in usable["train"] if utterance.id in held]
            usable["train"] = [each for each in usable["train"] if each.id not in held]

    sets: dict[str, list[Example]] = {role: [] for role in ROLES}
    for role in ROLES:
        for utterance in usable[role]:
            # In dev and test an unknown word stays, and counts as the error that it is.
            words = _trainable(utterance, corpus, settings) if role == "train" else utterance.words
            if isinstance(words, Skip):
                skips.append(words)
            else:
                entry = entries.get(role, entries["train"])[utterance.id]
                sets[role].append(Example(utterance.id, words, entry))
    record_skips(skips, corpus.size, settings, out)
    if empty := [role for role in ROLES if not sets[role]]:
        raise UserError(f"{settings.path}: has no usable utterance for {' or '.join(empty)}")
    if skips:
        log.warning("%d utterances are skipped; see %s", len(skips), out / SKIPS_FILE)

    speakers = {role: sorted({each.speaker for each in usable[role]}) for role in ROLES}
    unigram = estimate_unigram((each.words for each in sets["train"]), corpus.lexicon.words)
    return Dataset(sets, speakers, corpus.lexicon, unigram, corpus.language_model or unigram, skips)


def _trainable(
    utterance: Utterance, corpus: Corpus, settings: CorpusSettings
) -> tuple[str, ...] | Skip:
    unknown = [word for word in utterance.words if word not in corpus.lexicon.pronunciations]
    if unknown and settings.unknown_words == "skip":
        return Skip(utterance.id, f"has words that are not in the lexicon: {' '.join(unknown)}")
    fillers = corpus.lexicon.spellings(UNKNOWN_WORD)
    return tuple(fillers[0] if word in unknown else word for word in utterance.words)


def record_skips(skips: Sequence[Skip], total: int, settings: CorpusSettings, out: Path) -> None:
    """List the skipped utterances in `out`, and stop if they are too many of the `total`."""
    path = out / SKIPS_FILE
    if not skips:
        path.unlink(missing_ok=True)
        return
    write_text(path, "".join(f"{key}\t{reason}\n" for key, reason in sorted(skips)))
    if len(skips) > settings.max_skipped_share * total or len(skips) == total:
        raise UserError(
            f"{len(skips)} of {total} utterances are unusable, more than corpus.max_skipped_share "
            f"= {settings.max_skipped_share:g} allows; see {path}. "
            f"For one, {skips[0].utterance}: {skips[0].reason}"
        )
