"""The public functions, one file for each command. `kolmocli` exports them."""
