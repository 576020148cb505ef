"""Algorithms and their parts in the pickles of earlier releases."""
