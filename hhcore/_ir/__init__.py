"""The intermediate representation (IR): one time step as operations on named buffers, independent of any back end."""
