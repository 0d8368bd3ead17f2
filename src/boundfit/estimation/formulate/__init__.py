"""From a statement to a program. Start with `programs`; `translation` and `assembly` do the work."""
