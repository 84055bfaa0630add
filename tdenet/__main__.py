"""`python -m tdenet`."""

from tdenet.cli import main

main()
