"""The compilation of a differentiated step into bytecode and actions."""
