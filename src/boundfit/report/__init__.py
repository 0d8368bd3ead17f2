"""Results as terminal tables, pictures and an HTML page.

Start with `description`, which the terminal and the page share.
"""
