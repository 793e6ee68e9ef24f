"""The don-gym command: one subcommand a file."""
