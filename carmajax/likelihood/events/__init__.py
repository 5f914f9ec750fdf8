"""The filter and the smoother for events, which also serve flat starts."""
