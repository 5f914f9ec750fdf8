"""The engine that runs many tasks: chunks, workers, devices, hosts and checkpoints."""
