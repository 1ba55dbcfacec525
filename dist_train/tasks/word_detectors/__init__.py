"""Detection-based recognition: a detector for each word, pruned and then joined."""
