"""One module per deck table, named after it, with `run(system, settings)` that returns its variables."""
