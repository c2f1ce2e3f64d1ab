"""Keeps the programs and the saved models of earlier releases working. Only `pipeline/registry.py` names its steps."""
