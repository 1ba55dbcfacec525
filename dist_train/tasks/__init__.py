"""What a model is used for: a graph, a decision and a metric."""
