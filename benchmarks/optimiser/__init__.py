"""HSODM against the optimisers of SciPy and torch, on problems outside RL."""
