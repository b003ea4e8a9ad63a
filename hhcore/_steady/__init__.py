"""Starting values, equilibria and their stability, for any `System`."""
