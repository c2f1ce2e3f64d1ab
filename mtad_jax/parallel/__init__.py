"""Devices, hosts and compiling."""
