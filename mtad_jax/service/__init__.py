"""Live use: Prometheus or pushed rows in, and alerts, metrics and a dashboard out. docs/live.md describes it."""
