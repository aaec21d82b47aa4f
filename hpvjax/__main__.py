"""`python -m hpvjax` is the `hpvjax` command."""

from hpvjax.cli.main import main

main()
