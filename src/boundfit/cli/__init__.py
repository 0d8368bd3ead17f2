"""The `boundfit` command. Numerical libraries are imported only once a command runs."""


def main() -> None:
    from boundfit.cli.app import app

    app(prog_name="boundfit")
