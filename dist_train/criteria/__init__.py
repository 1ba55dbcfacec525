"""Training criteria. Each turns emission scores into an objective and its derivative."""
