"""Curves in: from run folders, and from other libraries' logs."""
