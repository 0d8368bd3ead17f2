"""Tables of text, as people and instruments write them. Start with `reader.read_text`.

The reader strips what an instrument adds (`instruments`), splits the lines (`rows`; `scanning` for a large
file), finds the header and the first sample (`layout`), and makes columns (`tabular`) whose cells become
floats when asked for (`conversion`). Worksheets take the same path from `layout` on. `stream` takes it line
by line.
"""
