"""`python -m kolmocli` is the `kolmo` command."""

from kolmocli.cli.main import main

if __name__ == "__main__":
    main()
