"""From a compiled form to iterates: one file a method, the driver, and the checker."""
