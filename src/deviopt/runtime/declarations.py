"""What a class may say of itself, so that it is trusted with more."""


def declares(part: object, name: str) -> bool:
    """Whether its very class sets this flag. A subclass may override anything, so none inherits it.

    An instance can still withdraw it.
    """
    return name in vars(type(part)) and bool(getattr(part, name))
