"""Many cases at once: over devices and hosts, with results that survive an interruption."""
