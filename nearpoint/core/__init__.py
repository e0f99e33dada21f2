"""What every layer shares: checked data, the clock, and the compiled forms as plain data."""
