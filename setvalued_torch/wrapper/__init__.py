"""A network, a scaling and a rule as one module, with its loaders."""
