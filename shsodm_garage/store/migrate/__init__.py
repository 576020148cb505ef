"""Converts what earlier releases stored, once, as it is read. No other file knows a format.

Records and curves of every format are read as they are: formats have only added keys.
"""
