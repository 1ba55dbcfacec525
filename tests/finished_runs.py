"""Run folders with chosen errors, made without training."""

from dist_train.common.storage import write_json
from dist_train.corpus.transcripts import write_trn


def stage(errors=2, criterion="ml", start=None, gaussians=100, metric="wer", label="A", speakers=6):
    """`errors` is the substitutions in every one of 12 utterances of 10 labels, or a list."""
    errors = [errors] * 12 if isinstance(errors, int) else errors
    entry = {
        "criterion": criterion,
        "optimizer": "em" if criterion == "ml" else "ebw",
        "start": start,
        "gaussians": gaussians,
        **{split: {metric: 12.34} for split in ("train", "dev", "test")},
    }
    return entry, errors, label, speakers


def write_run(run, splits=("test",), **stages):
    for name, (entry, errors, label, speakers) in stages.items():
        folder, ids = run / name, [f"take ({index})" for index in range(len(errors))]
        write_json(folder / "result.json", 1, entry)
        heard = {key: ["X"] * n + [label] * (10 - n) for key, n in zip(ids, errors, strict=True)}
        for split in splits:
            write_trn(folder / f"{split}.ref.trn", dict.fromkeys(ids, [label] * 10))
            write_trn(folder / f"{split}.hyp.trn", heard)
            lines = (f"{key}\tspeaker {index % speakers}\n" for index, key in enumerate(ids))
            (folder / f"{split}.utt2spk").write_text("".join(lines))
    write_json(run / "results.json", 1, {"stages": {k: v[0] for k, v in stages.items()}})
    return run
