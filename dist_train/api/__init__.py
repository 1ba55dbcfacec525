"""The Python interface, which `dist_train` itself exports."""
