"""The files of a run's output folder. Kept apart so that reading them imports nothing heavy."""

from pathlib import Path

VERSION = 1  # of every file among them but those that hold stages' entries
RESULT_VERSION = 2  # of those; in 1, no score is null, and `train` is of the whole set

JOB_FILE, RESULTS_FILE, SKIPS_FILE = "job.json", "results.json", "skipped.tsv"
# No stage's name starts so.
SUPERSEDED, FOLDS, SEGMENTS, CHECK = "_superseded", "_folds", "_segments", "_check"
LATTICES = "_lattices"  # also in a stage's folder, for as long as it renews them

# In a sweep's folder. The last three are laid out like runs.
SWEEP_FILE, BEST_JOB = "sweep.json", "best.toml"
BASELINE, TRIALS, BEST = "baseline", "trials", "best"

# In a stage's folder.
INPUTS_FILE, RESULT_FILE, MODEL_FOLDER = "inputs.json", "result.json", "model"
CHECKPOINT_FILE, STEPS_FILE = "checkpoint.npz", "steps.npz"
AS_PHONES = "as_phones"  # lists what its model could not give a phone reference
AS_TIMES = "as_times"  # and what it could not give word times
REFERENCES, HYPOTHESES, SPEAKERS = "ref.trn", "hyp.trn", "utt2spk"  # each after "ROLE."
OUTCOMES, SPOTS = "outcomes.npz", "spots.npz"  # after "ROLE." too
DETECTORS = "detectors"  # a folder for each, like a stage's
CLASS_TABLE, PRECISION_PLOT = "classes.csv", "precision.png"
FILTER_PLOT, SHIFT_PLOT, CURVE_PLOT = "filters.png", "shifts.png", "curves.png"
CONFUSION_TABLE, CONFUSION_PLOT = "confusion.csv", "confusion.png"
KEYWORD_TABLE, DET_PLOT = "keywords.csv", "det.png"
REPORTS = (
    *(CLASS_TABLE, PRECISION_PLOT, FILTER_PLOT, SHIFT_PLOT),
    *(CURVE_PLOT, CONFUSION_TABLE, CONFUSION_PLOT, KEYWORD_TABLE, DET_PLOT),
)
RATES = ("wer", "per", "error")  # the keys of an error rate: of words, of phones, of whole tokens
FALSE_ALARMS = "false_alarms"  # what spotters are compared by, at equal recall


def usual_out(name: str) -> Path:
    return Path("runs", name)


def as_error(metric: str, value: float) -> float:
    """Lower is better: an error rate as it is, and what a score lacks to 100."""
    return value if metric in RATES else 100 - value


def size_key(metric: str) -> str:
    """What the size of a model with this metric is counted in."""
    return "prototypes" if metric == "error" else "gaussians"


def shown(metric: str) -> str:
    return metric.upper() if len(metric) <= len("wer") else metric


def size_name(metric: str) -> str:
    return size_key(metric).replace("gauss", "Gauss")
