"""Local methods for the SIP form."""
