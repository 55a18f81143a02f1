"""The questions that a result answers about its own untestable assumptions."""


class Probed:
    """The sensitivity methods of `Results`."""
