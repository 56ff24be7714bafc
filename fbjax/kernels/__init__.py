"""How the mathematics is run: fixed shapes, tiles, settings by device, and derivatives."""
