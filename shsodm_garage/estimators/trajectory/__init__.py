"""g, H·v and F·v from the likelihoods of a batch's own episodes."""
