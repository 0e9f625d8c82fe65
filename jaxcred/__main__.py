"""`python -m jaxcred` is the `jaxcred` command."""

from jaxcred.cli.app import main

main()
