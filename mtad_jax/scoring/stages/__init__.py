"""The steps from residuals to a score, a file each. `scoring/calibration.py` lists them in order."""
