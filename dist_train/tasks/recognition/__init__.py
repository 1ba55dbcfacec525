"""Recognizing words or phones. The tasks on HMMs all start from its recognizer."""
