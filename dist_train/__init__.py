"""Discriminative training of HMM speech recognizers, data-parallel on Ray.

The public interface is the command line and the job file. The modules are internal.
"""

__version__ = "0.1.0"
