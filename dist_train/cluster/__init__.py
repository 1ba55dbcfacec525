"""Workers that own shards of the corpus, in this process or on Ray."""
