"""Tables and archives, to and from disk."""
