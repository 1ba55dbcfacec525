"""How a classifier's model directory is known and used."""

from dist_train.tasks import ModelKind
from dist_train.tasks.classification.classifier import CLASSIFIER_FILE, Classifier

REFUSAL = "is a classifier, which only `decode` can use"
MODEL = ModelKind(CLASSIFIER_FILE, Classifier.load, refusal=REFUSAL)
