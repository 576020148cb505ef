"""Defaults that the settings share with the parts, and must read without importing torch."""

import math

HIDDEN_GAIN = math.sqrt(2)
TARGET_STD = 0.2
