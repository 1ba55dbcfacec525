"""Acoustic models, their emission scores and their statistics."""
