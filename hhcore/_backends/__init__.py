"""The back ends, which compile programs of the intermediate representation for a device."""
