"""Data files and problem files, read into plain objects."""
