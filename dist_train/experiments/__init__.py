"""Whole jobs: their stages in order, folds, sweeps and tracking in MLflow."""
