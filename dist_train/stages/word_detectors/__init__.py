"""Detection-based recognition: its stages, and the learning of their evidence."""

from dist_train.stages.word_detectors.stage import TASK

__all__ = ["TASK"]
