"""The entries of a lexicon, as the toolkits write them."""
