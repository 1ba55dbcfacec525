"""The tables and plots that stages and comparisons write."""
