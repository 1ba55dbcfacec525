"""Lattices and MMI with a bigram of 5,000 words, most of them made up."""

from dataclasses import replace

import numpy as np

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.memory import peak_gib
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.subject import Subject
from dist_train.benchmarks.timing import timed
from dist_train.corpus.estimation import estimate_bigram
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.grammar import Grammar

WORDS, SENTENCES, SENTENCE_WORDS = 5000, 20_000, 10
STEP = 4  # every so many utterances, as the memory does not depend on their number


def vocabulary(bench: Bench) -> list[Measurement]:
    subject, model = bench.subject, bench.subject.models[-1]
    grammar, examples = large_grammar(subject), subject.data.sets["train"][::STEP]
    with idle_pools(1) as new_pool:
        pool = new_pool(1)
        # The worker compiles the network, so its peak counts that.
        building, (arcs,) = timed(lambda: pool.each(lambda _: len(grammar.network.arcs)))
        training = subject.training("mmi", model, None, examples, pool, grammar)
        before, updated = training.advanced()
        after = updated.iterate()
        (peak,) = pool.each(lambda _: peak_gib())
    details = {"arcs": arcs, "ngrams": grammar.language_model.size}
    details |= {"graph_seconds": building, "objective": [before.objective, after.objective]}
    works = after.objective > before.objective and after.utterances == len(examples)
    work = f"{len(grammar.lexicon.words):,} words with a bigram, lattices and MMI"
    return [Measurement(work, peak, "GiB", 2, True, details, works)]


def large_grammar(subject: Subject) -> Grammar:
    """A grammar of `WORDS` words, with a bigram of made-up sentences that follow Zipf's law."""
    grammar, random = subject.grammar(), np.random.default_rng(0)
    lexicon = with_made_up_words(grammar.lexicon, WORDS, random)
    odds = 1 / np.arange(1, len(lexicon.words) + 1)
    size = SENTENCES, SENTENCE_WORDS
    text = random.choice(random.permutation(lexicon.words), size, p=odds / odds.sum()).tolist()
    text += [each.words for each in subject.data.sets["train"]]
    return replace(grammar, lexicon=lexicon, language_model=estimate_bigram(text, lexicon.words))


def with_made_up_words(lexicon: Lexicon, size: int, random: np.random.Generator) -> Lexicon:
    """Fill a lexicon up to `size` words with random strings of its phones."""
    phones = [phone for phone in lexicon.phones if phone != lexicon.silence]
    made_up = {
        f"made-up-{number}": [tuple(random.choice(phones, random.integers(3, 10)).tolist())]
        for number in range(size - len(lexicon.words))
    }
    return replace(lexicon, pronunciations=lexicon.pronunciations | made_up)
