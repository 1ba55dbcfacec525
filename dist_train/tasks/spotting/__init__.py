"""Spotting keywords in running speech."""
