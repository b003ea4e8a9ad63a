"""The spike threshold of a membrane that was not given one."""


class DefaultThreshold(float):
    """A threshold (mV) that hhcore chose and the user did not.

    `Result.spikes` are its crossings, as for any threshold, but `features` and the firing analyses ignore it and
    find action potentials by shape. The type survives `replace`, pickling and saving.
    """

    __slots__ = ()


DEFAULT_THRESHOLD = DefaultThreshold(0.0)
