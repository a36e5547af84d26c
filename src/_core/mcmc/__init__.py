"""The chain loop, and the Gibbs, Metropolis and slice steps that the families share."""
