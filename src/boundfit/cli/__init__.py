"""The `boundfit` command. Numerical libraries are imported only once a command runs.

Start with `app`, the list of commands, and then `common`.
"""

import gc


def main() -> None:
    gc.set_threshold(200_000)  # collect rarely: start-up makes many objects and little garbage
    from boundfit.cli.app import app

    try:
        app(prog_name="boundfit")
    finally:
        gc.freeze()  # spares the interpreter a last collection on its way out
