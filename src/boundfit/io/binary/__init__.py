"""Workbooks, and the files of MATLAB, Octave and NumPy. Start with `io.reading`, which chooses among them.

`matlab`, `octave` and `numpy_files` give named arrays to `io.variables`, and `workbook` gives rows to
`io.text`. `containers` has what they share: limits on unpacking, and the errors of other libraries.
"""
