"""GMM-HMMs, their emission scores and their statistics."""
