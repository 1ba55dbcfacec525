"""The dist-train command."""
