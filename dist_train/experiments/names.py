"""The files of a run's output folder. Kept apart so that reading them imports nothing heavy."""

VERSION = 1  # of every JSON file among them

JOB_FILE, RESULTS_FILE, SKIPS_FILE = "job.json", "results.json", "skipped.tsv"
SUPERSEDED, FOLDS = "_superseded", "_folds"  # no stage's name starts so

# In a stage's folder.
INPUTS_FILE, RESULT_FILE, MODEL_FOLDER = "inputs.json", "result.json", "model"
CHECKPOINT_FILE, STEPS_FILE = "checkpoint.npz", "steps.npz"
AS_PHONES = "as_phones"  # lists what its model could not give a phone reference
REFERENCES, HYPOTHESES, SPEAKERS = "ref.trn", "hyp.trn", "utt2spk"  # each after "ROLE."
OUTCOMES = "outcomes.npz"  # after "ROLE." too
DETECTORS = "detectors"  # a folder for each, like a stage's
REPORTS = CLASS_TABLE, PRECISION_PLOT, FILTER_PLOT = "classes.csv", "precision.png", "filters.png"


def shown(metric: str) -> str:
    return metric.upper() if len(metric) <= len("wer") else metric
