"""The kinds of stage, one file for each task, on one skeleton."""
