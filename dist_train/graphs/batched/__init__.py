"""Sums over paths on a device, for a batch of utterances at once and with no beam."""
