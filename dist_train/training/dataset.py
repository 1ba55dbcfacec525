"""From a corpus in the feature store to train, dev and test examples."""

import sys
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from dist_train.cluster.shard import COPIES, TRAINING_SPLITS, Example
from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, fingerprint
from dist_train.common.uris import stem
from dist_train.corpus.arpa import model_identity
from dist_train.corpus.estimation import estimate_bigram, estimate_trigram, estimate_unigram
from dist_train.corpus.folding import Folding, folded
from dist_train.corpus.held_out import split_sets
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.lm_pruning import pruned
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.skips import record_skips
from dist_train.corpus.utterance import Skip, Utterance
from dist_train.corpus.vocabulary import UNKNOWN_WORD
from dist_train.decoding.decoder import scored_words
from dist_train.decoding.grammar import Grammar
from dist_train.training.store_filling import Entries

FIRST_PASS_NGRAMS = 3_000_000
ESTIMATORS = {
    "uniform": estimate_unigram,
    "unigram": estimate_unigram,
    "bigram": estimate_bigram,
    "trigram": estimate_trigram,
}


@dataclass(frozen=True)
class Dataset:
    sets: dict[str, list[Example]]  # the three splits, and the copies of train at other speeds
    lexicon: Lexicon
    corpus_lm: LanguageModel | None
    folding: Folding
    skips: list[Skip]
    folder: Path  # of the run, or of the sweep whose trials share it
    rescoring_lm: LanguageModel | None = None
    splits: tuple[str, ...] = SPLITS  # the sets that a stage is scored on
    # This data set with phone transcripts, keyed by what aligned it. A sweep's trials share them.
    in_phones: dict[str, "Dataset"] = field(default_factory=dict, init=False)
    _further: dict[int, "Dataset"] = field(default_factory=dict, init=False)
    _grammars: dict[object, Grammar] = field(default_factory=dict, init=False)

    def for_tuning(self) -> "Dataset":
        """Return the data without its test set, which must not influence tuning."""
        return replace(self, sets=self.sets | {"test": []}, splits=("dev",))

    def under_frontend(self, index: int) -> "Dataset":
        """The same data with the features of one of the job's further front ends."""
        if index not in self._further:
            sets = {
                split: [each._replace(entry=each.entry.further[index]) for each in examples]
                for split, examples in self.sets.items()
            }
            self._further[index] = other = replace(self, sets=sets)
            vars(other)["_grammars"] = self._grammars
        return self._further[index]

    @property
    def metric(self) -> str:
        return "per" if self.lexicon.spells_phones else "wer"

    @property
    def training_size(self) -> int:
        return sum(len(self.sets[split]) for split in TRAINING_SPLITS)

    @property
    def labels(self) -> list[str]:
        return scored_labels(self.lexicon, self.folding)

    def scored(self, words: Iterable[str]) -> list[str]:
        """Return the words as they are scored: without fillers, and folded if they are phones."""
        folding = self.folding if self.lexicon.spells_phones else {}
        return folded(scored_words(words, self.lexicon), folding)

    def unfolded(self, labels: Sequence[str]) -> tuple[str, ...]:
        """The words that are scored as one of these."""
        return tuple(word for word in self.lexicon.words if set(self.scored([word])) & set(labels))

    def references(self, split: str, only: Container[str] | None = None) -> dict[str, list[str]]:
        examples = (each for each in self.sets[split] if only is None or each.id in only)
        return {example.id: self.scored(example.words) for example in examples}

    def occurrences(self, split: str) -> Counter[str]:
        return Counter(label for labels in self.references(split).values() for label in labels)

    def grammar(
        self, kind: str, silence_probability: float, first_pass_ngrams: int | None = None
    ) -> Grammar:
        """The decoding grammar, with the corpus's language model or one of the training text.

        A model that is too large for the search is pruned for it, and then rescores its lattices.
        """
        key = kind, silence_probability, first_pass_ngrams
        if key not in self._grammars:
            whole = self.corpus_lm if kind == "corpus" else None
            if whole is None:
                usual = "bigram" if self.lexicon.spells_phones else "unigram"
                whole = self._estimated(usual if kind == "corpus" else kind, self.lexicon.words)
            first_pass = pruned(whole, first_pass_ngrams or FIRST_PASS_NGRAMS)
            rescoring = None if first_pass is whole else whole
            if self.rescoring_lm and kind != "uniform":
                rescoring = self.rescoring_lm
            self._grammars[key] = Grammar(self.lexicon, first_pass, silence_probability, rescoring)
        return self._grammars[key]

    def training_grammar(self, kind: str, silence_probability: float) -> Grammar:
        """A weak model of the training text, in which only the words of that text compete."""
        if (key := ("training", kind, silence_probability)) not in self._grammars:
            vocabulary = sorted({word for each in self.sets["train"] for word in each.words})
            weak = self._estimated(kind, vocabulary)
            self._grammars[key] = Grammar(self.lexicon, weak, silence_probability)
        return self._grammars[key]

    def _estimated(self, kind: str, vocabulary: Sequence[str]) -> LanguageModel:
        text = [] if kind == "uniform" else [each.words for each in self.sets["train"]]
        return ESTIMATORS[kind](text, vocabulary)

    @property
    def lattice_folder(self) -> Path:
        """Where the searches on this training set are stored."""
        training = {split: _identities(self.sets[split]) for split in TRAINING_SPLITS}
        return self.folder / names.LATTICES / fingerprint(training)

    def description(self) -> Json:
        return {
            "fingerprint": self._fingerprint(),
            "skipped": len(self.skips),
            "dev_speakers": sorted({each.speaker for each in self.sets["dev"]}),
            **self.summary(),
        }

    def summary(self) -> dict[str, dict[str, int]]:
        return {
            split: {
                "utterances": len(examples),
                "speakers": len({example.speaker for example in examples}),
                "words": sum(len(example.words) for example in examples),
                "frames": sum(example.entry.frames for example in examples),
            }
            for split, examples in self.sets.items()
            if examples
        }

    def _fingerprint(self) -> str:
        """Hash the audio, the front end, the text, the split, the lexicon and the LM."""
        sets = {split: _identities(examples) for split, examples in self.sets.items()}
        # The probabilities are a stage's input of their own, which older runs lack.
        hashed = ("pronunciations", "phones", "silence", "fillers")
        lexicon = {name: getattr(self.lexicon, name) for name in hashed}
        language = [lexicon, self.corpus_lm and model_identity(self.corpus_lm)]
        language += [self.rescoring_lm.digest] if self.rescoring_lm else []
        return fingerprint({"sets": sets, "language": language, "folding": self.folding})


def _identities(examples: Sequence[Example]) -> list[tuple[str, str, tuple[str, ...], str]]:
    return [(each.id, each.speaker, each.words, stem(each.entry.part)) for each in examples]


def scored_labels(phones: Lexicon, folding: Folding) -> list[str]:
    return sorted(set(folded(scored_words(phones.words, phones), folding)))


def make_dataset(
    corpus: Corpus, entries: Entries, settings: CorpusSettings, out: Path, fold: int | None = None
) -> Dataset:
    """Leave out what is unusable, listing it in `out`, and hold out the sets that are missing."""
    skips = [
        Skip(each.id, f"its audio {entry.problem}")
        for each, entry in entries.items()
        if entry.problem and each.speed == 1
    ]
    record_skips(skips, corpus.size, settings, out)  # now too: holding out fails if none is usable
    usable = {
        split: [utterance for utterance in utterances if not entries[utterance].problem]
        for split, utterances in corpus.sets.items()
    }

    sets: dict[str, list[Example]] = {split: [] for split in (*SPLITS, COPIES)}
    for split, utterances in split_sets(usable, settings, fold).items():
        for utterance in utterances:
            # In dev and test an unknown word stays, and counts as the error that it is.
            words = _trainable(utterance, corpus, settings) if split == "train" else utterance.words
            if isinstance(words, Skip):
                skips.append(words)
                continue
            words = tuple(map(sys.intern, words))  # a worker then gets one copy of each word
            sets[split].append(Example(utterance.id, utterance.speaker, words, entries[utterance]))
            for copy in map(utterance.at_speed, settings.other_speeds if split == "train" else ()):
                if not entries[copy].problem:
                    sets[COPIES].append(Example(copy.id, copy.speaker, words, entries[copy]))
    record_skips(skips, corpus.size, settings, out, "are skipped")
    if empty := [split for split in SPLITS if not sets[split]]:
        raise UserError(f"{settings.path}: has no usable utterance for {' or '.join(empty)}")
    lm, rescoring_lm = corpus.language_model, corpus.rescoring_model
    return Dataset(sets, corpus.lexicon, lm, corpus.folding, skips, out, rescoring_lm)


def _trainable(
    utterance: Utterance, corpus: Corpus, settings: CorpusSettings
) -> tuple[str, ...] | Skip:
    unknown = [word for word in utterance.words if word not in corpus.lexicon.pronunciations]
    if unknown and settings.unknown_words == "skip":
        return Skip(utterance.id, f"has words that are not in the lexicon: {' '.join(unknown)}")
    fillers = corpus.lexicon.spellings(UNKNOWN_WORD)
    return tuple(fillers[0] if word in unknown else word for word in utterance.words)
