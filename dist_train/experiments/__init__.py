"""Job files, stages, results and tracking."""
