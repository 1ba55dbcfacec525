"""Error counts, the measures of detectors and spotters, and their confidence intervals."""
