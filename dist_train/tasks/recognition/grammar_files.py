"""A grammar in a model directory: its lexicon, and its language models."""

from pathlib import Path

from dist_train.common import storage
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.grammar import Grammar

VERSION = 1  # of a language model in arrays
LEXICON_FILE = "lexicon.txt"
FIRST_PASS, RESCORING = "lm", "rescoring_lm"
LARGEST_AS_TEXT = 50_000  # n-grams; larger models are kept as arrays, which load far faster


def describe_grammar(grammar: Grammar) -> storage.Json:
    lexicon, rescores = grammar.lexicon.settings, grammar.rescoring_model is not None
    silence = grammar.silence_probability
    return {"silence_probability": silence, "rescores": rescores, "lexicon": lexicon}


def save_grammar(grammar: Grammar, folder: Path) -> None:
    from dist_train.corpus.arpa import write_arpa

    storage.write_text(folder / LEXICON_FILE, grammar.lexicon.text)
    for name, model in ((FIRST_PASS, grammar.language_model), (RESCORING, grammar.rescoring_model)):
        if model and model.size <= LARGEST_AS_TEXT:
            write_arpa(model, folder / f"{name}.arpa")
        elif model:
            storage.write_arrays(
                folder / f"{name}.npz", VERSION, {"digest": model.digest}, model.to_arrays()
            )


def load_grammar(folder: Path, described: storage.Json) -> Grammar:
    return Grammar(
        _load_lexicon(folder / LEXICON_FILE, dict(described["lexicon"])),
        _load_model(folder, FIRST_PASS),
        described["silence_probability"],
        _load_model(folder, RESCORING) if described.get("rescores") else None,
    )


def _load_lexicon(path: Path, settings: storage.Json) -> Lexicon:
    if (listed := settings.pop("pronunciations", None)) is not None:  # before version 3
        return Lexicon({word: list(map(tuple, own)) for word, own in listed.items()}, **settings)
    with storage.reading(path):
        text = path.read_text(encoding="utf-8-sig")
    return Lexicon.from_text(text, str(path), settings)


def _load_model(folder: Path, name: str) -> LanguageModel:
    if not (path := folder / f"{name}.npz").exists():
        from dist_train.corpus.arpa import read_arpa  # a large model need not wait for Arrow

        return read_arpa(folder / f"{name}.arpa")
    with storage.reading(path):
        header, arrays = storage.read_arrays(path, VERSION)
        return LanguageModel.from_arrays(arrays, header.get("digest"))
