"""The command: arguments in, one library call, print."""
