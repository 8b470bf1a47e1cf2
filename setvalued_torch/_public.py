"""Public classes go by their public names, in pickles too, so that their files are free to move."""


def public[Class: type](cls: Class) -> Class:
    """For a class that `setvalued_torch` itself offers."""
    cls.__module__ = "setvalued_torch"
    return cls


def public_metric[Class: type](cls: Class) -> Class:
    """For a class that `setvalued_torch.metrics` offers."""
    cls.__module__ = "setvalued_torch.metrics"
    return cls
