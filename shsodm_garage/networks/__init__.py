"""The value network and its optimisers, for the critic and the MLP baseline."""
