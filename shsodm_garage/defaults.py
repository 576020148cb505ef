"""Defaults that the settings share with the parts, and must read without importing torch."""

import math

HIDDEN_GAIN = math.sqrt(2)
STEPS_BEFORE = "shsodm/steps_before"  # The episode info that places a piece in its episode.
EPISODE_NUMBER = "shsodm/number"  # The episode info that joins the pieces of one episode.
