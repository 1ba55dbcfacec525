from dataclasses import replace
from pathlib import Path

from dist_train.tasks.recognition import grammar_files
from dist_train.tasks.recognition.recognizer import Recognizer

WITHOUT_HASH = Path(__file__).parents[2] / "formats/v3/arrays/model"


def test_a_stored_language_model_is_not_hashed_again_and_keeps_its_network(tmp_path, monkeypatch):
    monkeypatch.setattr(grammar_files, "LARGEST_AS_TEXT", 0)
    (older := Recognizer.load(WITHOUT_HASH)).save(tmp_path / "model")
    grammar = Recognizer.load(tmp_path / "model").grammar
    assert vars(grammar.language_model)["digest"] == replace(grammar.language_model).digest
    assert grammar.key == older.grammar.key
