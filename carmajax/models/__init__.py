"""What a process is. Each family is a folder behind the protocol of `base.Model`."""
