"""Speed and memory, measured against their targets in one run."""
