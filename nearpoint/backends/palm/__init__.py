"""Proximal alternating linearised minimisation, for the block form."""
