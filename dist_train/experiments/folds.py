"""Pooling the folds of a cross-validated job into one result."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from statistics import fmean

from dist_train.common.storage import Json, reading, write_json, write_text
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.scoring.word_errors import WordErrors


def fold_folder(out: Path, fold: int) -> Path:
    return out / names.FOLDS / str(fold + 1)


def fold_label(fold: int) -> str:
    return f"fold {fold + 1}"


def pool_stage(out: Path, name: str, entries: Sequence[Json]) -> Json:
    """Counts are summed, curves averaged, and the test transcripts joined in `out / name`."""
    for ending in (names.REFERENCES, names.HYPOTHESES, names.SPEAKERS):
        texts = []
        for fold in range(len(entries)):
            with reading(path := fold_folder(out, fold) / name / f"test.{ending}"):
                texts.append(path.read_text(encoding="utf-8"))
        write_text(out / name / f"test.{ending}", "".join(texts))

    def mean(curves: list[list[float]]) -> list[float]:
        return [fmean(point) for point in zip(*curves, strict=True)]

    def errors(role: str) -> dict[str, float]:
        counts = (sum(entry[role][field.name] for entry in entries) for field in fields(WordErrors))
        return WordErrors(*counts).metrics(first["metric"])

    first = entries[0]
    pooled = {
        **{key: first[key] for key in ("criterion", "optimizer", "start", "metric")},
        **{
            key: round(fmean(each[key] for each in entries))
            for key in ("best_iteration", "gaussians", "states")
        },
        **{key: sum(each[key] for each in entries) for key in ("seconds", "skipped")},
        "tuned": {key: fmean(each["tuned"][key] for each in entries) for key in first["tuned"]},
        "objective": mean([each["objective"] for each in entries]),
        "curves": {key: mean([each["curves"][key] for each in entries]) for key in first["curves"]},
        **{role: errors(role) for role in ROLES},
        "folds": list(entries),
    }
    write_json(out / name / names.RESULT_FILE, names.VERSION, pooled)
    return pooled
