"""Detecting classes of phones, each with a phone recognizer of its own."""
