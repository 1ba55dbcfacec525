"""HMMs whose states emit mixtures of Gaussians: scoring, statistics and adaptation."""
