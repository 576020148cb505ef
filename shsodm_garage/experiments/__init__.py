"""Typed configs, one run, its folder, and grids of runs."""
