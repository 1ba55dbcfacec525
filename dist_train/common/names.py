"""The files of a run's output folder. Kept apart so that reading them imports nothing heavy."""

from pathlib import Path

VERSION = 1  # of every file among them but those that hold stages' entries
RESULT_VERSION = 2  # of those; in 1, no score is null, and `train` is of the whole set

JOB_FILE, RESULTS_FILE, SKIPS_FILE = "job.json", "results.json", "skipped.tsv"
# No stage's name starts so.
SUPERSEDED, FOLDS, SEGMENTS, CHECK = "_superseded", "_folds", "_segments", "_check"
LATTICES = "_lattices"  # also in a stage's folder, for as long as it renews them

# In a sweep's folder. Its three folders are laid out like runs.
SWEEP_FILE, BEST_JOB = "sweep.json", "best.toml"
BASELINE, TRIALS, BEST = "baseline", "trials", "best"
SWEEP_PLOTS = HISTORY_PLOT, IMPORTANCE_PLOT = "history.png", "importance.png"

# In a stage's folder.
INPUTS_FILE, RESULT_FILE, MODEL_FOLDER = "inputs.json", "result.json", "model"
CHECKPOINT_FILE, STEPS_FILE = "checkpoint.npz", "steps.npz"
ALIGNMENTS = "alignments"  # by its model, for the networks that start from it
AS_PHONES = "as_phones"  # lists what its model could not give a phone reference
AS_TIMES = "as_times"  # and what it could not give word times
REFERENCES, HYPOTHESES, SPEAKERS = "ref.trn", "hyp.trn", "utt2spk"  # each after "SPLIT."
PLOTS = FILTER_PLOT, SHIFT_PLOT, CURVE_PLOT = "filters.png", "shifts.png", "curves.png"


def usual_out(name: str) -> Path:
    return Path("runs", name)


def fold_folder(out: Path, fold: int) -> Path:
    return out / FOLDS / str(fold + 1)


def trial_folder(out: Path, number: int) -> Path:
    return out / TRIALS / str(number)


def fold_label(fold: int) -> str:
    return f"fold {fold + 1}"
