"""Other toolkits, given our features, models and graphs. None is needed to run dist-train."""
