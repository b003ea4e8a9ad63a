"""The plan and the output of the compiled measurement of features, for stored traces and for runs."""
