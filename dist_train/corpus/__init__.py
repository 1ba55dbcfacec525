"""Corpus readers, validation and the Arrow feature store."""
