"""What is built from many fits: orders, ranks, backtests, bootstraps and studies."""
