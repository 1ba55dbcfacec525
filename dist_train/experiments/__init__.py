"""Job files, stages, sweeps, results and tracking."""
