"""Runs the command as ``python -m spatreg``."""

from spatreg.cli import main

if __name__ == "__main__":
    main(prog_name="spatreg")
