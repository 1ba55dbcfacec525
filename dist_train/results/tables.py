"""The tables in which a run shows its stages."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from dist_train.results.result import Result


class StageTable(NamedTuple):
    rows: dict[str, dict[str, str]]  # by stage, and then by header
    title: str = ""
    notes: Sequence[str] = ()


def stage_tables(results: Mapping[str, Result]) -> Iterator[StageTable]:
    """A table for each kind of result, and then one for any details that they have."""
    for note in dict.fromkeys(each.note for each in results.values()):
        own = {name: each for name, each in results.items() if each.note == note}
        mixed = len({each.metric for each in own.values()}) > 1
        rows = {name: _row(each, mixed) for name, each in own.items()}
        yield StageTable(rows, notes=[note] if note else list(_samples(own)))
        if details := {name: each.details() for name, each in own.items() if each.details()}:
            yield StageTable(details, own[next(iter(details))].details_title)


def _row(result: Result, mixed: bool) -> dict[str, str]:
    return {
        "method": f"{result.criterion}/{result.optimizer}",
        "chosen": f"{result.best_iteration} of {len(result.objective) - 1}",
        **result.columns(mixed),
        "time": f"{result.seconds:.0f} s",
    }


def _samples(results: Mapping[str, Result]) -> Iterator[str]:
    scored = [name for name, each in results.items() if each.train]
    by_size: dict[str, list[str]] = {}
    for name in scored:
        if sample := results[name].train_sample:
            size = f"{sample['utterances']:,} utterances ({sample['minutes']:.0f} minutes)"
            by_size.setdefault(size, []).append(name)
    for size, own in by_size.items():
        whose = "" if own == scored else f" of {', '.join(own)}"
        yield f"The train figure{whose} is from a sample of {size}."
