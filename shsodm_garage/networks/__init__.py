"""The value network and its optimiser, for the critic and the MLP baseline."""
