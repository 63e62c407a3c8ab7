"""Starting a broker, with its access rules and certificates."""
