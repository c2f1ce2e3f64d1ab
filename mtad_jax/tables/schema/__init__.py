"""What each column of a sheet is, in wide tables and in long ones."""
