"""Fitting a fleet, scoring its new rows, and saving it."""
