"""From a specification and observations to an estimate: the search, and each method."""
