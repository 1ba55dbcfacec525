"""Audio to features: spectra, filterbank, cepstra, normalisation, deltas."""
