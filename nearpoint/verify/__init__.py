"""The checkers and the certificates. They read a form and a candidate, and know no method."""
