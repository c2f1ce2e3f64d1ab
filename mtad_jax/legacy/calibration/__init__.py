"""The calibration of formats 1 and 2. docs/auto.md explains it."""
