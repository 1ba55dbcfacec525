"""Graphs of HMMs as flat arrays, and the dynamic programming over them."""
