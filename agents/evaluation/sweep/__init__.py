"""Many training runs from one TOML file, on local processes or a Ray cluster."""
