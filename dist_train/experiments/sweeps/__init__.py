"""Tuning a job's keys on dev, with Optuna."""
