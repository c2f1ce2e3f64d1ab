"""The calibration of formats 1 and 2. docs/earlier-steps.md explains it."""
