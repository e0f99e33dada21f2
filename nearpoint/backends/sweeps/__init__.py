"""Methods that descend on the dual, block by block."""
