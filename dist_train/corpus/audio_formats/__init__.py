"""From the bytes of an audio file to its samples, whatever its header claims."""
