"""How a recognizer's model directory is known and used."""

from dist_train.tasks import ModelKind
from dist_train.tasks.recognition.recognizer import SETTINGS_FILE, Recognizer

MODEL = ModelKind(SETTINGS_FILE, Recognizer.load)
