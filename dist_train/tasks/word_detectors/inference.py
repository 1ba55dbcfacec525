"""How a model directory of word detectors is known and used."""

from dist_train.tasks import ModelKind
from dist_train.tasks.word_detectors.system import SETTINGS_FILE, DetectionBased

MODEL = ModelKind(SETTINGS_FILE, DetectionBased.load)
