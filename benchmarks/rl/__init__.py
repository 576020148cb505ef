"""Measurements of the RL algorithms. Run each with `python -m benchmarks.rl.NAME`."""
