"""The benchmarks on a whole recipe for ordinary speech, which take hours."""
