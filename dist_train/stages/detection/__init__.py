"""Detection of classes of phones: its job table, its stages and its result."""

from dist_train.stages.base import Task
from dist_train.stages.detection.job import DetectionJob
from dist_train.stages.detection.results import DetectionErrors
from dist_train.stages.detection.shared import SharedDetectorStage
from dist_train.stages.detection.training import DetectorStage

TASK = Task(DetectionJob, (SharedDetectorStage, DetectorStage), DetectionErrors)
