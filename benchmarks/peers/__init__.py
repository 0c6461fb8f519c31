"""What a user could assemble from other libraries to get the same answer."""
