"""The steps from readings to alerts, their chain, fitting it, and the saved format. `step.py` is the interface."""
