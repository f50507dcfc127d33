"""The machine: devices, threads, memory, padding, compiled code and progress."""
