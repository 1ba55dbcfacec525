"""Classifying whole clips by their distance to prototypes."""
