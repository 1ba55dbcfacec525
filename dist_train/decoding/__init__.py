"""The large-vocabulary search: its networks, its lattices, and their rescoring."""
