"""Workbooks, and the files of MATLAB, Octave and NumPy. Each module reads one kind into `io.variables`."""
