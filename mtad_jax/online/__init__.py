"""Rows over time: the clock, the runner that feeds the pipeline, and the events that come out."""
